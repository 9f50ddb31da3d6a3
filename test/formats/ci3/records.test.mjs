import { readFileSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { clock } from '../../support/clock.mjs';
import { describeWith, server } from '../../support/machine.mjs';
import { createProject } from '../../support/project.mjs';
import { createSharedTable, SHARED, sharedIn } from '../../support/shared-stores.mjs';
import {
  fixture,
  onCleanUp,
  readBack,
  rejection,
  set,
  startSite,
  thrown,
  warnings,
} from '../../support/site.mjs';
import { createTable, forEachDriver, sql, uniqueName } from '../../support/stores.mjs';
import { idOf } from './php.mjs';

const ID = 'abcdefghijklmnopqrstuv0123456789';
const USER = '__ci_last_regenerate|i:1;user|i:7;';

/** How to plant a recorded entry, and to read back what Koa wrote in the same form. */
const PLACES = {
  files: ({ folder }) => ({
    put({ name, content }) {
      writeFileSync(join(folder, name), content);
      utimesSync(join(folder, name), clock.now(), clock.now());
    },
    get: ({ name }) => ({
      name,
      mode: statSync(join(folder, name)).mode.toString(8).slice(-3),
      content: readFileSync(join(folder, name), 'utf8'),
    }),
  }),
  async mysql(_, { sess_match_ip }, version) {
    const table = await createSharedTable(version, {
      key: sess_match_ip ? 'id, ip_address' : 'id',
    });
    const time = version === 4 ? 'UNIX_TIMESTAMP(timestamp)' : 'timestamp';
    return {
      settings: { sess_save_path: table },
      put: (row) =>
        sql(`INSERT INTO ?? VALUES (?, ?, ${version === 4 ? 'FROM_UNIXTIME(?)' : '?'}, ?)`, [
          table,
          row.id,
          row.ip_address,
          clock.now(),
          row.data,
        ]),
      async get({ id, timestamp }) {
        const [{ seconds, ...row }] = await sql(`SELECT *, ${time} seconds FROM ?? WHERE id = ?`, [
          table,
          id,
        ]);
        return { ...row, data: String(row.data), timestamp: seconds === clock.now() && timestamp };
      },
    };
  },
  redis: ({ client, settings }) => ({
    settings: { sess_save_path: settings.sess_save_path.replace(/&prefix.*/, '') },
    put: ({ key, value, ttl }) => client.set(key, value, 'EX', ttl),
    get: async ({ key }) => ({
      key,
      value: await client.get(key),
      ttl: Math.round((await client.ttl(key)) / 10) * 10,
    }),
  }),
};

for (const entry of fixture('recorded/ci3-ci4-stores').filter(({ store }) => store in PLACES)) {
  const { codeigniter, store, sess_match_ip, ip, set_cookie } = entry;
  const version = Number(codeigniter[0]);
  const driver = sharedIn(version).find(
    (driver) => driver.store === store.replace('mysql', 'mariadb'),
  );
  describeWith(
    driver.tools,
    `CodeIgniter ${codeigniter}'s ${store}, sess_match_ip ${sess_match_ip}`,
    () => {
      it('opens whole, and is what the same calls write', async () => {
        const storage = await driver.prepare();
        const place = await PLACES[store](storage, entry, version);
        const site = await startSite({ ...storage.settings, ...place.settings, sess_match_ip });
        const record = entry.file ?? entry.row ?? entry.redis;
        const headers = { 'X-Forwarded-For': ip };
        await place.put(record);
        const theirs = site.browser(set_cookie.split(';')[0], headers);
        expect(
          await theirs.copy().get('user_id', {
            headers: { 'X-Forwarded-For': '192.0.2.1', 'Sec-Fetch-Dest': 'image' },
          }),
        ).to.equal(sess_match_ip ? null : 7);
        expect(
          await theirs.visit((s) => [s.userdata(), s.flashdata(), s.tempdata()]),
        ).to.deep.equal([{ user_id: 7 }, { notice: 'Saved' }, { code: 'x' }]);

        const ours = site.browser(undefined, headers);
        await ours.visit(
          (s) => (
            s.set_userdata('user_id', 7),
            s.set_flashdata('notice', 'Saved'),
            s.set_tempdata('code', 'x', 60)
          ),
        );
        const expected = JSON.parse(JSON.stringify(record).replace(idOf(theirs), idOf(ours)));
        expect(await place.get(expected)).to.deep.equal(expected);
      });
    },
  );
}

forEachDriver("PHP's records", SHARED, (open, { store }) => {
  async function holding(data, settings, id = ID) {
    const site = await open(settings);
    await site.storage.put(id, data);
    return { site, browser: site.browser(`ci_session=${encodeURIComponent(id)}`) };
  }

  it('are never looked for under a cookie that is no ID, nor made for an unknown one', async () => {
    const { site } = await holding(USER);
    for (const value of [
      `../ci_session${ID}`,
      `${ID}'`,
      `${ID}%00`,
      'a'.repeat(5000),
      '',
      ID.toUpperCase(),
      'b'.repeat(256),
    ]) {
      const browser = site.browser(`ci_session=${value}`);
      const readAndWrite = (session) => (set('a', 1)(session), session.userdata('user'));
      expect(await browser.visit(readAndWrite)).to.equal(null);
      expect(idOf(browser)).to.match(/^[0-9a-f]{32}$/);
    }
    expect(site.rejections).to.deep.equal([
      ...Array(5).fill('malformed'),
      'unknown_id',
      'unknown_id',
    ]);
  });

  it('may be empty, and may have an ID of another length, which draws one warning', async () => {
    const messages = warnings();
    const { browser } = await holding('', {}, 'Ab,-'.repeat(10));
    await browser.visit(set('a', 1));
    expect(await browser.get()).to.deep.equal({ a: 1 });
    expect(browser.cookie).to.equal(`ci_session=${'Ab%2C-'.repeat(10)}`);
    expect(messages('message')).to.have.length(1).and.property(0).to.include('Set it to 40');
  });

  for (const [data, why] of [
    [USER.slice(0, -2), 'cut short'],
    ['a:1:{s:4:"user";s:3:"a|b";}', 'serialize_handler = php_serialize'],
    ['\x04useri:7;', 'serialize_handler = php_binary'],
    ['\0\0\0\x02\x14\x01', 'serialize_handler = igbinary'],
    [`deep|${'a:1:{i:0;'.repeat(200)}N;${'}'.repeat(200)}`, 'more than 128 deep'],
    [`big|s:2000000:"${'x'.repeat(2e6)}";`, 'over 1,048,576 bytes'],
  ]) {
    it(`are left alone, with their cookie, when unreadable: ${why}`, async () => {
      const { site, browser } = await holding(data);
      expect((await browser.request()).cookies).to.deep.equal([]);
      await browser.visit(set('a', 1));
      expect(site.errors[0])
        .to.include({ code: 'SESSION_RECORD_UNREADABLE' })
        .and.property('message')
        .to.include(why);
      expect((await site.storage.data(ID)) === data).to.equal(true);
    });
  }

  it('take no key that PHP would lose, and no more than sess_max_size', async () => {
    const { site, browser } = await holding(USER);
    await browser.visit((session) => {
      expect(thrown(() => session.set_userdata('a|b', 1)).message).to.include('"|"');
      expect(thrown(() => (session[-5] = 1)).message).to.include('whole number');
    });
    expect((await browser.request(set('a', 'x'.repeat(70000)))).status).to.equal(500);
    expect([site.codes(), await site.storage.data(ID)]).to.deep.equal([
      ['SESSION_RECORD_TOO_LARGE'],
      USER,
    ]);
  });

  it('serve issue(), read() and gc(), and expire on the server', async () => {
    const { sessions, storage } = await open({ sess_id_length: 32 });
    await sessions.ready();
    const cookie = await sessions.issue({ user: 7 });
    await storage.put(ID, USER, 7201);
    expect((await sessions.read({ headers: { cookie } })).user).to.equal(7);
    expect(await sessions.read({ headers: { cookie: `ci_session=${ID}` } })).to.equal(null);
    expect(await sessions.gc()).to.equal(store === 'redis' ? 0 : 1);
    expect(await storage.ids()).to.deep.equal([idOf({ cookie })]);
  });

  it('are found by inspect from a bare ID', async () => {
    clock.restore();
    const { storage } = await open();
    const project = createProject(
      { 'config/session.cjs': `module.exports = ${JSON.stringify(storage.settings)}` },
      ['ioredis', 'koffi', 'pg'],
    );
    const inspect = async (text) => (await project.cli(['inspect', text])).stdout;
    expect(await inspect(ID)).to.include('no record (unknown_id)');
    await storage.put(ID, `${USER}m|i:1;__ci_vars|a:1:{s:1:"m";s:3:"old";}`);
    expect(await inspect(`Cookie: other=${'x'.repeat(32)}; ci_session=${ID}`)).to.match(
      /these accept it\n[^]*"user": 7\s+"m": 1 \(flashdata, old\)/,
    );
    await storage.put(ID, USER, 7300);
    expect(await inspect(ID)).to.include(store === 'redis' ? 'unknown_id' : 'refused (expired)');
    await storage.put(ID, 'user|i:7');
    expect((await project.cli(['inspect', ID])).stderr).to.include('cut short');
  });
});

describeWith(['mariadb'], "PHP's table", () => {
  const open = async (sess_save_path, settings) =>
    startSite({
      ci_version: 3,
      sess_format: 'ci3',
      sess_id_length: 32,
      sess_driver: 'database',
      database: (await server('mariadb')).url,
      sess_save_path,
      ...settings,
    });

  it('is named, with the fix, when it does not suit the settings', async () => {
    const version3 = await createSharedTable(3);
    await sql("INSERT INTO ?? VALUES (?, '127.0.0.1', ?, ?)", [version3, ID, clock.now(), USER]);
    for (const [table, settings, message] of [
      [await createTable(), {}, 'is that of CodeIgniter version 2'],
      [await createSharedTable(4), {}, "goes with sess_format 'ci4'"],
      [version3, { sess_format: 'ci4' }, "goes with sess_format 'ci3'"],
      [
        await createSharedTable(3),
        { sess_format: 'native' },
        'is that of CodeIgniter version 3 or 4',
      ],
    ]) {
      const site = await open(table, settings);
      expect((await rejection(site.sessions.ready())).message).to.include(message);
      expect((await site.browser().request()).status).to.equal(500);
      expect(site.errors.at(-1).message).to.include(message);
    }
  });

  it('truncates nothing, and may have a text column', async () => {
    for (const data of ['tinyblob', 'tinytext']) {
      const database = `${(await server('mariadb')).url}?charset=utf8mb4`;
      const site = await open(await createSharedTable(3, { data }), { database });
      const browser = await site.signIn({ name: '张😀' });
      expect((await browser.request(set('a', 'x'.repeat(300)))).status).to.equal(500);
      expect(site.errors[0].message).to.include('MODIFY data blob');
      await browser.visit(set('b', 'é'));
      expect(await browser.get()).to.deep.equal({ name: '张😀', b: 'é' });
    }
  });

  it('is printed by ci-session schema, for each version', async () => {
    for (const version of [3, 4]) {
      const settings = {
        ci_version: version,
        sess_format: `ci${version}`,
        sess_match_ip: true,
        sess_save_path: uniqueName(),
      };
      const project = createProject({
        'config/session.cjs': `module.exports = ${JSON.stringify(settings)}`,
      });
      const { stdout } = await project.cli(['schema']);
      expect((await project.cli(['schema', '--ci', `${version}`])).stdout).to.equal(stdout);
      await sql(stdout);
      onCleanUp(() => sql('DROP TABLE ??', [settings.sess_save_path]));
      const site = await open(undefined, settings);
      await site.sessions.ready();
      expect(await readBack(site, 'user')).to.equal(7);
    }
  });
});

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { insertPgRow } from '../support/postgres.mjs';
import { sharedIn, sharedOn } from '../support/shared-stores.mjs';
import { fixture, KEY } from '../support/site.mjs';
import { FILES, forEachDriver, MARIADB, POSTGRES, REDIS, SIGNED, sql } from '../support/stores.mjs';

function driversFor({ row, redis, file, record, postgres_row, settings }) {
  if (postgres_row)
    return [settings.sess_id_length ? sharedOn('postgres', settings.ci_version) : POSTGRES];
  if (record) return sharedIn(settings.ci_version);
  return [row ? MARIADB : redis ? REDIS : file ? FILES : SIGNED];
}

for (const sample of ['native-v1', 'release-1.0', 'release-1.1', 'release-1.2'].flatMap(fixture)) {
  const { row, redis, file, record, postgres_row } = sample;
  forEachDriver('what a release stored', driversFor(sample), (open) => {
    it(`opens whole: ${sample.name}`, async () => {
      const site = await open({ encryption_key: KEY, ...sample.settings });
      const { settings, client, folder, put } = site.storage;
      if (row) await sql('INSERT INTO ?? SET ?', [settings.sess_table_name, row]);
      if (postgres_row)
        await insertPgRow(settings.sess_save_path ?? settings.sess_table_name, postgres_row);
      if (redis)
        await client.set(redis.key.replace('ci_sessions', settings.sess_table_name), redis.value);
      clock.set(sample.written_at + 100);
      if (file) writeFileSync(join(folder, file.name), file.text, 'latin1');
      if (record) await put(record.id, record.data, 100);

      for (const cookie of [sample.previous_cookie, sample.cookie].filter(Boolean)) {
        const session = await site.sessions.read({
          headers: { cookie, 'user-agent': sample.user_agent },
        });
        expect(session.all_userdata()).to.deep.equal(sample.all_userdata);
        expect(session.tempdata()).to.deep.equal(sample.tempdata);
      }
    });
  });
}

forEachDriver("what release 1.2 stored of a user's sessions", [MARIADB], (open) => {
  it('still lists one, and refuses an ended one and one from before the setting', async () => {
    const { written_at, rows, cookies, list } = fixture('release-1.2-users');
    const site = await open({ sess_user_key: 'user_id' });
    for (const row of rows)
      await sql('INSERT INTO ?? SET ?', [site.storage.settings.sess_table_name, row]);
    clock.set(written_at + 100);
    expect(await site.sessions.list(7)).to.deep.equal(list);
    const userOf = (name) => site.browser(cookies[name]).get('user_id');
    for (const name of ['ended', 'unlisted']) expect(await userOf(name)).to.equal(false);
    expect(site.rejections).to.deep.equal(['revoked', 'revoked']);
    clock.advance(20 * 86400);
    expect(await site.sessions.gc()).to.equal(4);
    expect(await userOf('remembered')).to.equal(7);
    expect(await site.sessions.destroy(7)).to.equal(1);
  });
});

forEachDriver("a user's index of release 1.2", [FILES, REDIS], (open, driver) => {
  async function openSample() {
    const sample = fixture('release-1.2-indexes')[driver === FILES ? 'files' : 'redis'];
    const site = await open({ sess_user_key: 'user_id' });
    const { settings, client, folder } = site.storage;
    clock.set(sample.written_at + 10);
    for (const [name, text] of Object.entries(sample.records)) {
      if (client) await client.set(name.replace('ci_sessions', settings.sess_table_name), text);
      else writeFileSync(join(folder, name), text, 'latin1');
    }
    const userOf = (name) =>
      site.browser(sample.cookies[name], { 'User-Agent': sample.user_agent }).get('user_id');
    return { site, list: sample.list, userOf };
  }

  it('lists and ends sessions that have not been used since', async () => {
    const { site, list, userOf } = await openSample();
    expect(await site.sessions.list(7)).to.deep.equal(list);
    expect(await site.sessions.destroy(7)).to.equal(2);
    for (const name of ['ended', 'rotated', 'remembered'])
      expect(await userOf(name)).to.equal(false);
    expect(site.rejections).to.deep.equal(Array(3).fill('revoked'));
  });

  it('keeps their handles when they are used', async () => {
    const { site, list, userOf } = await openSample();
    for (const name of ['rotated', 'remembered']) expect(await userOf(name)).to.equal(7);
    const handles = (sessions) => sessions.map(({ handle }) => handle);
    expect(handles(await site.sessions.list(7))).to.have.members(handles(list));
  });
});

forEachDriver('a cookie of release 1.2 with its own lifetime', [SIGNED], (open) => {
  it('still outlasts sess_expiration', async () => {
    const { written_at, cookies } = fixture('release-1.2-users');
    clock.set(written_at + 20 * 86400);
    const site = await open();
    expect(await site.browser(cookies.cookieDriver).get('user_id')).to.equal(7);
  });
});

forEachDriver('what release 1.3 stored', [FILES], (open) => {
  it('opens a session whose lock was never freed, and refuses an ended one', async () => {
    const { written_at, settings, records, cookies, list } = fixture('release-1.3');
    const site = await open(settings);
    clock.set(written_at + 100);
    for (const [name, text] of Object.entries(records))
      writeFileSync(join(site.storage.folder, name), text, 'latin1');
    expect(await site.sessions.list(7)).to.deep.equal(list);
    const items = await site.browser(cookies.locked).visit((session) => session.all_userdata());
    expect(items).to.deep.equal({ user_id: 7, cart: ['tea'] });
    expect(await site.browser(cookies.ended).get('user_id')).to.equal(null);
    expect(site.rejections).to.deep.equal(['revoked']);
  });
});

import { expect } from 'chai';
import { loadSettings } from '../../../dist/lib/config/load.js';
import { LegacyEnvelope } from '../../../dist/lib/formats/ci2/envelope.js';
import { LegacyFormat } from '../../../dist/lib/formats/ci2/format.js';
import { clock } from '../../support/clock.mjs';
import { describeWith, server } from '../../support/machine.mjs';
import { fixture, startSite } from '../../support/site.mjs';
import { createTable, sql } from '../../support/stores.mjs';
import { createHash } from 'node:crypto';

const valueOf = (cookie) => cookie.slice(cookie.indexOf('=') + 1);

function codecs(config) {
  const settings = loadSettings({ ...config, config_file: false });
  const { sess_format, keys, sess_encrypt_cookie, sess_use_database: serverSide } = settings;
  return {
    format: new LegacyFormat(sess_format, settings, { serverSide }),
    envelope: new LegacyEnvelope(sess_format, keys, sess_encrypt_cookie),
  };
}

/** The IV of an encrypted cookie: its first 32 bytes, less the noise. */
function ivOf({ cookie, config }) {
  const hash = (name, text) => createHash(name).update(text).digest('hex');
  const noise = Buffer.from(hash('sha1', hash('md5', config.encryption_key)));
  const bytes = Buffer.from(decodeURIComponent(valueOf(cookie)).slice(0, 44), 'base64');
  return bytes.subarray(0, 32).map((byte, i) => byte - noise[i]);
}

function expectRecordedCookie(entry, text) {
  const iv = entry.config.sess_encrypt_cookie ? ivOf(entry) : undefined;
  expect(codecs(entry.config).envelope.protect(text, iv)).to.equal(valueOf(entry.cookie));
}

async function siteFor({ config, row, cookie, ip, user_agent }, settings) {
  const table = row && (await createTable({ charset: 'utf8mb3' }));
  if (row) await sql('INSERT INTO ?? SET ?', [table, row]);
  const store = row && { sess_table_name: table, database: (await server('mariadb')).url };
  const site = await startSite({ ...config, ...store, ...settings });
  const browser = site.browser(cookie, { 'User-Agent': user_agent, 'X-Forwarded-For': ip });
  return { site, browser, rows: () => sql('SELECT * FROM ??', [table]) };
}

const takeOver = ({ config }) => ({
  sess_format: 'native',
  sess_accept_formats: [config.sess_format],
});

for (const entry of fixture('recorded/ci2-cookies')) {
  const { name, config, row, calls, all_userdata_next_request: all } = entry;
  const mode = [config.sess_format, row && 'database', config.sess_encrypt_cookie && 'encrypted'];
  describeWith(
    row ? ['mariadb'] : [],
    `CodeIgniter's "${name}" (${mode.filter(Boolean).join(', ')})`,
    () => {
      it('reads as PHP read it, with spaces as %20 or +', async () => {
        clock.advance(10);
        for (const cookie of [entry.cookie, entry.cookie.replaceAll('%20', '+')]) {
          const recorded = await siteFor({ ...entry, cookie });
          expect(await recorded.browser.get()).to.deep.equal(all);
        }
      });

      it('is written back to the same bytes', () => {
        const { format } = codecs(config);
        const state = row
          ? format.readRecord(toBinary(row))
          : format.openCookie(valueOf(entry.cookie));
        expectRecordedCookie(entry, format.serializeCookie(state, !row));
        if (row) expect(format.writeRecord(state)).to.deep.equal(toBinary(row));
      });

      it('is what the same calls write', async () => {
        const { browser, rows } = await siteFor({ ...entry, cookie: undefined });
        const id = await browser.visit((session) => {
          for (const [method, ...args] of calls) session[method](...args);
          return session.userdata('session_id');
        });
        const { text } = codecs(config).envelope.open(valueOf(browser.cookie));
        expectRecordedCookie(entry, text.replace(id, all.session_id));
        if (row) expect(await rows()).to.deep.include({ ...row, session_id: id });
      });

      it('is taken over whole', async () => {
        const { site, browser, rows } = await siteFor(entry, takeOver(entry));
        expect(await browser.get()).to.deep.equal(all);
        expect(valueOf(browser.cookie)).to.match(/^v1[se]\./);
        if (row) expect((await rows())[0].user_data).to.match(/^\{"v":1,/);
        const kept = Object.entries(all).filter(([key]) => !key.startsWith('flash:'));
        expect(await browser.get()).to.deep.equal(Object.fromEntries(kept));
        expect(site.errors).to.deep.equal([]);
      });

      it('is refused unless a setting names its format', async () => {
        for (const sess_format of ['native', config.sess_format === 'ci2.2' ? 'ci2.1' : 'ci2.2']) {
          const { site, browser } = await siteFor(entry, {
            sess_format,
            sess_encrypt_cookie: false,
          });
          expect(await browser.get('session_id')).to.not.equal(all.session_id);
          expect(site.rejections).to.have.length(1);
        }
      });
    },
  );
}

function toBinary(row) {
  return { ...row, user_data: Buffer.from(row.user_data).toString('latin1') };
}

describe("CodeIgniter's cookies with PHP values", () => {
  for (const entry of fixture('recorded/ci2-php-values')) {
    it(`reads ${entry.php} as plain data, and writes it back to the same bytes`, async () => {
      for (const settings of [{}, takeOver(entry)]) {
        const { browser } = await siteFor(entry, settings);
        await browser.visit();
        expect(await browser.get('value')).to.deep.equal(entry.reads_as);
      }
      const { format } = codecs(entry.config);
      expectRecordedCookie(
        entry,
        format.serializeCookie(format.openCookie(valueOf(entry.cookie)), true),
      );
      expect({}.admin).to.equal(undefined);
    });
  }
});

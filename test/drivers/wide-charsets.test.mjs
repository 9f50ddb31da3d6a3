// Tables whose character set takes several bytes even for ASCII.
import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { describeWith, server } from '../support/machine.mjs';
import { createSharedTable } from '../support/shared-stores.mjs';
import { rejection, set, startSite } from '../support/site.mjs';
import { appPool, createTable, sql } from '../support/stores.mjs';

const fixIn = (error) => /Run: (ALTER .* NOT NULL)/.exec(error.message)[1];

/** A site on a pool that is not strict, where the server would cut a value without an error. */
async function open(format, charset, type) {
  const version = { ci3: 3, ci4: 4 }[format];
  const table = version
    ? await createSharedTable(version, { key: 'id, ip_address' })
    : await createTable({ charset, data: `${type} NOT NULL` });
  if (version) {
    await sql(`ALTER TABLE ?? CONVERT TO CHARACTER SET ${charset}`, [table]);
    await sql(`ALTER TABLE ?? MODIFY data ${type} NOT NULL`, [table]);
  }
  const site = await startSite({
    sess_driver: 'database',
    sess_save_path: table,
    sess_format: format,
    sess_match_ip: true,
    database: type === 'text' ? await appPool() : (await server('mariadb')).url,
    ...(version && { ci_version: version, sess_id_length: 32 }),
  });
  return Object.assign(site, {
    count: async () => (await sql('SELECT 1 FROM ??', [table])).length,
  });
}

for (const charset of ['utf16', 'utf16le', 'utf32', 'ucs2']) {
  describeWith(['mariadb'], `a table in ${charset}`, () => {
    for (const [format, type] of [
      ['native', 'mediumtext'],
      ['ci2.2', 'mediumtext'],
      ['ci3', 'blob'],
      ['ci3', 'mediumtext'],
      ['ci4', 'blob'],
    ]) {
      it(`keeps, renames, ends and collects ${format} sessions in a ${type}`, async () => {
        const site = await open(format, charset, type);
        await site.sessions.ready();
        const browser = await site.signIn({ user: 'Zoë 東京' });
        await browser.visit(set('a', 1));
        clock.advance(301);
        await browser.visit((session) => session.sess_regenerate(true));
        expect(await browser.get()).to.include({ user: 'Zoë 東京', a: 1 });
        await browser.visit((session) => session.sess_destroy());
        expect(await site.count()).to.equal(0);
        await site.signIn();
        clock.advance(100_000);
        expect(await site.sessions.gc()).to.equal(1);
        expect(site.errors).to.deep.equal([]);
      });
    }

    for (const format of ['native', 'ci3']) {
      it(`cuts no ${format} session short, and gives a fix that keeps the others`, async () => {
        const site = await open(format, charset, 'text');
        const refusal = await rejection(site.sessions.ready());
        expect(refusal.code).to.equal('SESSION_TABLE');
        expect(refusal.message).to.include(`${charset} takes`);
        const browser = await site.signIn();
        const write = set('text', 'x'.repeat(40_000));
        expect((await browser.request(write)).status).to.equal(500);
        expect(site.codes()).to.deep.equal(['SESSION_TABLE']);

        await sql(fixIn(refusal));
        await site.sessions.ready();
        await browser.visit(write);
        expect(await browser.get()).to.include({ user: 7, text: 'x'.repeat(40_000) });
      });
    }
  });
}

import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { describeWith } from '../support/machine.mjs';
import { pgSql } from '../support/postgres.mjs';
import { sharedOn } from '../support/shared-stores.mjs';
import { onCleanUp } from '../support/site.mjs';
import { uniqueName } from '../support/stores.mjs';
import { expectFixes, startPhpSite } from './php-site.mjs';

for (const version of [3, 4]) {
  describeWith(
    ['php', 'postgres'],
    `ci-session check: version ${version}'s table on PostgreSQL`,
    () => {
      let settings, ids;
      beforeEach(async () => {
        clock.restore();
        ({ settings, ids } = await sharedOn('postgres', version).prepare());
      });

      it("is found under another name, and with the other version's format", async () => {
        const { sess_save_path, sess_format } = settings;
        const wrong = { ...settings, sess_save_path: 'nowhere', sess_format: `ci${7 - version}` };
        await expectFixes(await startPhpSite(settings), wrong, { sess_save_path, sess_format });
        expect(await ids()).to.deep.equal([]);
      });

      it('is found in another schema', async () => {
        const schema = uniqueName();
        await pgSql(
          `CREATE SCHEMA ${schema}; ALTER TABLE ${settings.sess_save_path} SET SCHEMA ${schema}`,
        );
        onCleanUp(() => pgSql(`DROP SCHEMA ${schema} CASCADE`));
        const sess_save_path = `${schema}.${settings.sess_save_path}`;
        const url = await startPhpSite({ ...settings, sess_save_path });
        await expectFixes(url, settings, { sess_save_path });
        expect(await pgSql(`TABLE ${sess_save_path}`)).to.deep.equal([]);
      });
    },
  );
}

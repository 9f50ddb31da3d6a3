// What the errors advise when the table is missing, or is that of another version.
import { expect } from 'chai';
import { describeWith, server } from '../support/machine.mjs';
import { createPgTable } from '../support/postgres.mjs';
import { createSharedTable } from '../support/shared-stores.mjs';
import { rejection, set, startSite } from '../support/site.mjs';
import { createTable } from '../support/stores.mjs';

const CREATE = {
  mariadb: (version) => (version === 2 ? createTable() : createSharedTable(version)),
  postgres: createPgTable,
};

for (const [name, create] of Object.entries(CREATE)) {
  describeWith([name], `the advice on a table in ${name}`, () => {
    const open = async (settings) =>
      startSite({ sess_driver: 'database', database: (await server(name)).url, ...settings });
    const shared = (version) => ({ sess_format: `ci${version}`, sess_id_length: 32 });

    /** The messages of ready() and of a request. */
    async function messagesOf(settings) {
      const site = await open(settings);
      await site.browser().request(set('a', 1));
      return [site.errors[0].message, (await rejection(site.sessions.ready())).message];
    }

    for (const ci_version of [3, 4]) {
      it(`offers two ways out of version ${ci_version}'s table, and both work`, async () => {
        const settings = { ci_version, sess_save_path: await create(ci_version) };
        for (const message of await messagesOf(settings)) {
          expect(message).to.match(/set sess_format to 'ci3' or 'ci4'.*name another table/);
        }
        const inPhpFormat = await open({ ...settings, ...shared(ci_version) });
        await inPhpFormat.sessions.ready();
        const onOwnTable = await open({ ...settings, sess_save_path: await create(2) });
        await onOwnTable.sessions.ready();
      });

      it(`mentions the prefix before a new table, beside version ${ci_version}`, async () => {
        const settings = { ci_version, ...shared(ci_version), sess_save_path: 'nowhere' };
        for (const message of await messagesOf(settings)) {
          expect(message).to.match(/does not exist.*table prefix.*ci-session schema/);
        }
      });
    }

    it("offers two ways out of version 2's table", async () => {
      const settings = { ci_version: 3, ...shared(3), sess_save_path: await create(2) };
      for (const message of await messagesOf(settings)) {
        expect(message).to.match(/remove sess_format.*name another table/);
      }
    });
  });
}

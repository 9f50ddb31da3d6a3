// A store may say that it deleted nothing, and keep the record, as a trigger or a policy can make it.
import { expect } from 'chai';
import { pgSql } from '../support/postgres.mjs';
import { sharedOn } from '../support/shared-stores.mjs';
import { forEachDriver, OWN_STORE, ownStore, POSTGRES } from '../support/stores.mjs';

async function expectLogoutToFail(site) {
  const browser = await site.signIn();
  const { status, cookies } = await browser.request((session) => session.sess_destroy());
  expect([status, cookies, site.codes()]).to.deep.equal([503, [], ['SESSION_STORE_UNAVAILABLE']]);
  expect(site.errors[0].message).to.include('did not delete');
}

const TITLE = 'a logout that leaves its record';

forEachDriver(TITLE, [POSTGRES, sharedOn('postgres', 3), sharedOn('postgres', 4)], (open) => {
  it('fails, and says why', async () => {
    const site = await open();
    const { sess_save_path, sess_table_name = sess_save_path } = site.storage.settings;
    await pgSql(`CREATE OR REPLACE FUNCTION keep_row() RETURNS trigger LANGUAGE plpgsql
      AS 'BEGIN RETURN NULL; END'`);
    await pgSql(`CREATE TRIGGER keep BEFORE DELETE ON ${sess_table_name}
      FOR EACH ROW EXECUTE FUNCTION keep_row()`);
    await expectLogoutToFail(site);
  });
});

forEachDriver(TITLE, [OWN_STORE], (open) => {
  it('fails, and says why', async () => {
    const keep = async (method, call) => (method === 'remove' ? false : call());
    await expectLogoutToFail(await open({ sess_driver: ownStore(new Map(), keep) }));
  });
});

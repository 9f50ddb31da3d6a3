import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { scratchFolder } from '../support/servers.mjs';
import { onCleanUp, startSite } from '../support/site.mjs';

/** What Passport's logout() does. */
async function unsetAndRegenerate(session) {
  delete session.passport.user;
  await session.save();
  session.regenerate();
}

describe('a logout that unsets the user, on a full disk', () => {
  const USER_KEY = { sess_user_key: 'passport.user' };
  for (const settings of [{}, USER_KEY]) {
    for (const idle of [0, 301]) {
      it(`works with ${JSON.stringify(settings)}, after ${idle} seconds`, async function () {
        const folder = scratchFolder();
        const mount = ['-t', 'tmpfs', '-o', 'size=64k,mode=700', 'tmpfs', folder];
        if (spawnSync('mount', mount).status !== 0) this.skip();
        onCleanUp(() => spawnSync('umount', ['-l', folder]));
        const site = await startSite({ sess_driver: 'files', sess_save_path: folder, ...settings });
        const browser = await site.signIn({ passport: { user: 7 }, cart: 1 });
        const earlier = browser.copy();
        expect(() => fs.writeFileSync(join(folder, 'filler'), Buffer.alloc(1e6))).to.throw(
          'ENOSPC',
        );
        clock.advance(idle);
        await browser.visit(unsetAndRegenerate);
        expect(await browser.get()).to.deep.include({ passport: {}, cart: 1 });
        expect(await site.sessions.read({ headers: { cookie: earlier.cookie } })).to.equal(null);
        if (settings === USER_KEY) expect(await site.sessions.list(7)).to.deep.equal([]);
      });
    }
  }
});

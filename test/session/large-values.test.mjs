import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { inspect, promisify } from 'node:util';
import { expect } from 'chai';
import { prepareMove } from '../support/moves.mjs';
import { sharedIn } from '../support/shared-stores.mjs';
import { rejection, set, signInTo, startSite, thrown } from '../support/site.mjs';
import { CI22_COOKIE, FILES, forEachDriver, inVersion, SIGNED } from '../support/stores.mjs';

const SCRIPT = fileURLToPath(new URL('huge-values.mjs', import.meta.url));
const ID = 'abcdefghijklmnopqrstuv0123456789';
const [CI3, CI4] = [3, 4].map((version) => sharedIn(version).find((d) => d.store === 'files'));
const IN_COOKIE = [SIGNED, CI22_COOKIE];
const ALL = [...IN_COOKIE, ...inVersion(4, [FILES]), CI3, CI4];
const numbers = (length) => Array.from({ length }, (_, i) => i);

forEachDriver('a value that is too large', ALL, (open, driver) => {
  const code = `SESSION_${IN_COOKIE.includes(driver) ? 'COOKIE' : 'RECORD'}_TOO_LARGE`;

  it('is refused on every road, within 256 MB', async () => {
    const { settings } = (await open()).storage;
    const args = ['--max-old-space-size=256', SCRIPT, JSON.stringify(settings)];
    const { stdout } = await promisify(execFile)(process.execPath, args);
    const { outcomes, cart } = JSON.parse(stdout);
    expect(outcomes).to.have.length.of.at.least(90);
    for (const outcome of outcomes) {
      const isSparse = outcome.kind.startsWith('sparse');
      expect(outcome, `${outcome.kind} by ${outcome.road}`)
        .to.include({ status: 500, code: isSparse ? 'SESSION_INVALID_ARGUMENT' : code })
        .and.property('message')
        .to.include(isSparse ? 'Use an object' : 'Store less');
    }
    expect(cart).to.deep.equal([1]);
  });

  for (const length of [20_000, 400_000]) {
    it(`fails at the save, and can be replaced, removed or trimmed (${length} entries)`, async () => {
      const browser = await signInTo(open());
      await browser.visit(async (session) => {
        const failsToSave = async () =>
          expect(await rejection(session.sess_write())).to.include({ code });
        session.set_userdata({ replaced: numbers(length), small: 'kept' });
        expect(session.has_userdata('replaced')).to.equal(true);
        expect(inspect(session)).to.include('replaced');
        await failsToSave();
        session.replaced = [1];
        session.removed = 'x'.repeat(length * 5);
        await failsToSave();
        delete session.removed;
        session.trimmed = numbers(length);
        await failsToSave();
        session.trimmed.length = 2;
      });
      expect(await browser.get())
        .to.deep.include({ replaced: [1], small: 'kept', trimmed: [0, 1] })
        .and.not.have.property('removed');
    });
  }

  it('can be saved once most of its properties are deleted', async () => {
    const browser = await signInTo(open());
    await browser.visit(async (session) => {
      session.wide = { ...numbers(200_000) };
      expect(await rejection(session.sess_write())).to.include({ code });
      const { wide } = session;
      for (let i = 1; i < 200_000; i++) delete wide[i];
      wide.name = 'a';
    });
    expect(await browser.get('wide')).to.deep.equal({ 0: 0, name: 'a' });
  });

  it('can be read back, unless it is far too large', async () => {
    const browser = await signInTo(open());
    await browser.visit((session) => {
      session.set_userdata('text', 'x'.repeat(5e6));
      expect(thrown(() => session.userdata('text'))).to.include({ code });
      session.set_userdata('text', 'x'.repeat(200_000));
      session.update_userdata('text', (text) => text.slice(0, 2));
    });
    expect(await browser.get('text')).to.equal('xx');
  });

  it('is not what a few gaps make, which are stored as null', async () => {
    const browser = await signInTo(open());
    await browser.visit((session) => ((session.cart ??= [])[2] = 1));
    expect(await browser.get('cart')).to.deep.equal([null, null, 1]);
  });
});

forEachDriver('what PHP has stored', [CI3, CI4], (open) => {
  async function holding(data) {
    const site = await open();
    await site.storage.put(ID, data);
    return { browser: site.browser(`ci_session=${ID}`), stored: () => site.storage.data(ID) };
  }
  const text = (length) => `s:${length}:"${'x'.repeat(length)}";`;

  it('takes a large key in a list', async () => {
    const { browser, stored } = await holding('cart|a:0:{}list|a:1:{i:0;i:5;}');
    await browser.visit((session) => (session.cart[99999999] = session.list[4e9] = 1));
    expect(await stored()).to.equal(
      'cart|a:1:{i:99999999;i:1;}list|a:2:{i:0;i:5;i:4000000000;i:1;}',
    );
  });

  for (const [what, entries] of [
    ['is far over sess_max_size', `i:1;${text(900_000)}i:2;N;i:3;N;`],
    ['is so once its references are followed', `i:1;${text(250_000)}i:2;R:3;i:3;R:3;`],
  ]) {
    it(`can be edited when it ${what}`, async () => {
      const { browser, stored } = await holding(`big|a:4:{i:0;i:1;${entries}}`);
      await browser.visit((session) => (session.big[0] = 2));
      expect((await stored()) === `big|a:4:{i:0;i:2;${entries}}`).to.equal(true);
    });
  }

  it('keeps its class when a huge edit is taken back', async () => {
    const { browser, stored } = await holding('cart|O:4:"Cart":1:{s:4:"note";N;}');
    await browser.visit(async (session) => {
      session.cart.note = 'x'.repeat(5e6);
      await rejection(session.sess_write());
      session.cart.note = 1;
    });
    expect(await stored()).to.equal('cart|O:4:"Cart":1:{s:4:"note";i:1;}');
  });
});

describe('a session under a large sess_max_size', () => {
  const big = ['x'.repeat(900_000)];

  it('can grow while it stays in the previous set-up', async () => {
    const { before, after } = await prepareMove(FILES, SIGNED);
    const roomy = { ...before, sess_max_size: 1e6 };
    const old = await signInTo(startSite(roomy), { big: 'x'.repeat(9000) });
    const browser = old.copy(await startSite({ ...after, sess_previous: roomy }));
    await browser.visit(set('big', big));
    expect((await browser.get('big'))[0]).to.have.length(900_000);
  });
});

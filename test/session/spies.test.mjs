import { spyOn as vitestSpyOn } from '@vitest/spy';
import { expect } from 'chai';
import { spyOn as jestSpyOn } from 'jest-mock';
import sinon from 'sinon';
import { signInTo, thrown } from '../support/site.mjs';
import { DRIVERS, forEachDriver, inEachVersion } from '../support/stores.mjs';

const ofMock = (spy) => ({ calls: () => spy.mock.calls, restore: () => spy.mockRestore() });
const SPIES = {
  Jest: (session, name) => ofMock(jestSpyOn(session, name)),
  Vitest: (session, name) => ofMock(vitestSpyOn(session, name)),
  Sinon(session, name) {
    const spy = sinon.spy(session, name);
    return { calls: () => spy.args, restore: () => spy.restore() };
  },
};

forEachDriver('a spy', inEachVersion(DRIVERS), (open) => {
  for (const [library, spyOn] of Object.entries(SPIES)) {
    it(`from ${library} sees the calls of a method, and can be taken off`, async () => {
      const browser = await signInTo(open());
      await browser.visit((session) => {
        const calls = { set_userdata: ['a', 1], update_userdata: ['a', (a) => a + 1] };
        if (session.set) calls.set = ['a', 2];
        for (const [name, args] of Object.entries(calls)) {
          const spy = spyOn(session, name);
          session[name](...args);
          expect(spy.calls()).to.deep.equal([args]);
          expect({ ...session }).to.have.keys('user', 'a');
          spy.restore();
          expect(thrown(() => (session[name] = 1)).message).to.include('set_userdata');
        }
      });
      expect(await browser.get('a')).to.equal(2);
      await browser.visit((session) => {
        const spy = spyOn(session, 'sess_destroy');
        session.sess_destroy();
        expect(spy.calls()).to.have.length(1);
      });
      expect(browser.cookie).to.equal(undefined);
    });
  }
});

import { inspect } from 'node:util';
import { expect } from 'chai';
import fc from 'fast-check';
import { clock } from '../support/clock.mjs';
import { fixture, signInTo, thrown } from '../support/site.mjs';
import {
  CI22_COOKIE,
  CI22_DATABASE,
  DRIVERS,
  forEachDriver,
  MYISAM,
  SIGNED,
  UTF8MB3,
} from '../support/stores.mjs';

const nested = (depth) => (depth === 0 ? 1 : [nested(depth - 1)]);

forEachDriver('the calls', [...DRIVERS, CI22_COOKIE, CI22_DATABASE], (open) => {
  it('unsets a list of keys, and tells what exists', async () => {
    const browser = await signInTo(open(), { a: 1, b: 2, no: false, nil: null });
    await browser.visit((session) => session.unset_userdata(['a', 'b']));
    const has = (session) =>
      ['a', 'b', 'no', 'nil', 'session_id'].map((k) => session.has_userdata(k));
    expect(await browser.visit(has)).to.deep.equal([false, false, true, false, true]);
  });

  it('gives everything when no key is named', async () => {
    const browser = await signInTo(open());
    await browser.visit((session) => session.set_flashdata({ a: 1, b: null }));
    await browser.visit((session) => {
      expect(session.flashdata()).to.deep.equal({ a: 1, b: null });
      expect(session.userdata()).to.deep.equal(session.all_userdata()).and.include({ user: 7 });
    });
  });

  it('keeps a list of flashdata, and ignores missing keys', async () => {
    const browser = await signInTo(open());
    await browser.visit((session) => session.set_flashdata({ a: 1, b: 2, c: 3 }));
    await browser.visit((session) => session.keep_flashdata(['a', 'b', 'missing']));
    expect(await browser.visit((session) => session.flashdata())).to.deep.equal({ a: 1, b: 2 });
  });

  it('keeps all flashdata when no key is named', async () => {
    const browser = await signInTo(open());
    await browser.visit((session) => session.set_flashdata({ a: 1, b: 2 }));
    await browser.visit((session) => session.keep_flashdata());
    expect(await browser.visit((session) => session.flashdata())).to.deep.equal({ a: 1, b: 2 });
  });

  it('keeps tempdata for its ttl, apart from userdata', async () => {
    const browser = await signInTo(open(), { code: 'mine' });
    await browser.visit((session) => {
      session.set_tempdata('code', 1234);
      session.set_tempdata({ short: [1], gone: 2 }, null, 10);
      session.unset_tempdata('gone');
    });
    const all = (session) => session.tempdata();
    clock.advance(10);
    expect(await browser.visit(all)).to.deep.equal({ code: 1234, short: [1] });
    expect(await browser.get())
      .to.include({ code: 'mine' })
      .and.not.have.property('short');
    clock.advance(290);
    expect(await browser.visit(all)).to.deep.equal({ code: 1234 });
    clock.advance(1);
    expect(await browser.visit((session) => session.tempdata('code'))).to.equal(false);
  });

  it('regenerates the ID, with the same items and last_activity', async () => {
    const browser = await signInTo(open());
    const before = await browser.get();
    clock.advance(5);
    const id = await browser.visit((s) => (s.sess_regenerate(), s.userdata('session_id')));
    expect(id)
      .to.match(/^[0-9a-f]{32}$/)
      .and.not.equal(before.session_id);
    expect(await browser.get()).to.deep.equal({ ...before, session_id: id });
  });

  for (const [how, end] of [
    ['sess_create()', (session) => session.sess_create()],
    ['a write after sess_destroy()', (session) => session.sess_destroy()],
  ]) {
    it(`starts afresh on ${how}`, async () => {
      const site = await open();
      const browser = await site.signIn();
      const oldId = await browser.get('session_id');
      await browser.visit((session) => (end(session), session.set_flashdata('bye', 1)));
      const all = await browser.get();
      expect(all).to.include({ 'flash:old:bye': 1 }).and.not.have.property('user');
      expect(all.session_id).to.not.equal(oldId);
      if (site.storage.ids) expect(await site.storage.ids()).to.deep.equal([all.session_id]);
    });
  }

  it('expires the cookie on sess_destroy(), and an unset does not bring it back', async () => {
    const browser = await signInTo(open());
    const { cookies } = await browser.request((s) => (s.sess_destroy(), s.unset_userdata('user')));
    expect(cookies[0]).to.match(/^ci_session=; Path=\/; Max-Age=0; Expires=Thu, 01 Jan 1970/);
  });

  it('saves on sess_write(), and again after it', async () => {
    const browser = await signInTo(open());
    await browser.visit(async (session) => {
      session.set_userdata('a', 1);
      const writing = session.sess_write();
      session.sess_regenerate();
      session.set_userdata('b', 2);
      await writing;
      session.set_userdata('c', 3);
    });
    expect(await browser.get()).to.include({ user: 7, a: 1, b: 2, c: 3 });
  });
});

forEachDriver('values', [SIGNED], (open) => {
  const inRoute = async (route) => (await open()).browser().visit(route);

  it('copies them in and out', () =>
    inRoute((session) => {
      const cart = { lines: [1] };
      session.set_userdata('cart', cart);
      cart.lines.push(2);
      session.userdata('cart').lines.push(3);
      session.all_userdata().cart.lines.push(4);
      expect(session.userdata('cart')).to.deep.equal({ lines: [1] });
    }));

  it("applies JSON's rules at once", () =>
    inRoute((session) => {
      session.set_userdata('nothing', undefined);
      session.set_userdata({ when: new Date(0), gaps: [undefined, { a: undefined }], zero: -0 });
      session.set_userdata('deep', nested(64));
      expect(session.all_userdata()).to.deep.include({
        nothing: null,
        when: '1970-01-01T00:00:00.000Z',
        gaps: [null, {}],
        zero: 0,
        deep: nested(64),
      });
    }));

  const cycle = {};
  cycle.self = cycle;
  const impossible = {
    'a function': () => {},
    'a symbol': Symbol('s'),
    'a bigint': 1n,
    NaN: NaN,
    Infinity: -Infinity,
    'a Map': new Map(),
    'a Set': new Set(),
    'a Buffer': Buffer.from('x'),
    'a promise': Promise.resolve(),
    'an Error': new Error('x'),
    'an invalid Date': new Date(NaN),
    'a list with named entries': Object.assign([], { sku: 1 }),
    'a cycle': cycle,
    'nesting past 64': nested(65),
  };
  for (const [what, value] of Object.entries(impossible)) {
    it(`refuses ${what}, and the rest of its map`, () =>
      inRoute((session) => {
        for (const call of ['set_userdata', 'set_flashdata', 'set_tempdata']) {
          for (const bad of [value, { inside: value }]) {
            const error = thrown(() => session[call]({ good: 1, bad }));
            expect(error)
              .to.be.instanceOf(TypeError)
              .and.include({ code: 'SESSION_INVALID_ARGUMENT' });
            expect(error.message).to.include('"bad"');
          }
        }
        expect(Object.keys({ ...session.all_userdata(), ...session.tempdata() })).to.have.length(4);
      }));
  }

  it('refuses arguments of the wrong kind', () =>
    inRoute((session) => {
      expect(() => session.set_userdata(undefined, 1)).to.throw(TypeError, 'must be a string');
      expect(() => session.set_userdata(new Map())).to.throw(TypeError, 'plain object');
      expect(() => session.userdata(null)).to.throw(TypeError, 'not null');
      expect(() => session.set_tempdata('a', 1, 0)).to.throw(TypeError, 'ttl');
      expect(() => session.set_tempdata({ a: 1 }, 60)).to.throw(TypeError, 'third argument');
    }));

  it('keeps built-in items read-only, and lets loops over all_userdata() run', () =>
    inRoute((session) => {
      const all = session.all_userdata();
      session.set_userdata(all);
      session.unset_userdata(all);
      expect(() => session.set_userdata('session_id', 'x')).to.throw(TypeError, 'read-only');
      expect(session.all_userdata()).to.deep.equal(all);
    }));

  it('names the call to use in place of replacing the session', () =>
    inRoute((_, ctx) => {
      expect(() => (ctx.session = null)).to.throw(TypeError, 'sess_destroy()');
    }));

  it('shows no secret when the session is logged', () =>
    inRoute((session) => {
      expect(inspect(session, { depth: 9 })).to.equal('CookieDriver {}');
      expect(JSON.stringify(session)).to.equal('{}');
    }));
});

forEachDriver('text', [...DRIVERS, MYISAM, UTF8MB3], (open) => {
  const entries = fixture('recorded/ci2-what-php-keeps').map(({ key, value }) => [key, value]);
  entries.push(
    ['"a\n\ud800', 'b\nc'],
    ['__proto__', { admin: true }],
    ['price:old:eur', 1],
    ['', ''],
    ['名', '张伟 😀\ud800'],
  );

  it('keeps all that CodeIgniter loses', async () => {
    const browser = (await open()).browser();
    for (const [key, value] of entries) {
      await browser.visit((session) => session.set_userdata(key, value));
      await browser.visit();
      expect(await browser.get(key)).to.deep.equal(value);
    }
    expect({}.admin ?? (await browser.get()).admin).to.equal(undefined);
  });

  it('keeps a session for any user agent', async () => {
    const site = await open();
    for (const agent of [
      '',
      'x'.repeat(5000),
      `O'B "q" \\ ?`,
      'caf\xe9 \x80\x81\x9f\xff',
      'a\tb',
    ]) {
      const browser = site.browser(undefined, agent ? { 'User-Agent': agent } : {});
      await browser.visit((session) => session.set_userdata('user', 7));
      clock.advance(301);
      expect(await browser.get()).to.include({ user: 7, user_agent: agent.slice(0, 120) });
      expect(await browser.get('user')).to.equal(7);
    }
  });

  it('gives back any JSON value under any key', async () => {
    const site = await open();
    const key = fc.string({ unit: 'binary', maxLength: 12 });
    const value = fc.jsonValue({ maxDepth: 3, stringUnit: 'binary' }).map((v) => JSON.stringify(v));
    const property = fc.asyncProperty(key, value, async (key, json) => {
      fc.pre(json.length < 1500);
      const browser = site.browser();
      const now = await browser.visit(
        (s) => (s.set_userdata(key, JSON.parse(json)), s.all_userdata()),
      );
      const later = await browser.get();
      expect([JSON.stringify(now[key]), JSON.stringify(later[key])]).to.deep.equal([json, json]);
    });
    await fc.assert(property, { seed: 1, numRuns: 60 });
  });
});

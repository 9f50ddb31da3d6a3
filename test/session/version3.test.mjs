import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { replay } from '../support/scenarios.mjs';
import { sharedIn } from '../support/shared-stores.mjs';
import { fixture, set, signInTo, thrown } from '../support/site.mjs';
import { DRIVERS, forEachDriver, inVersion, SIGNED } from '../support/stores.mjs';

for (const version of [3, 4]) {
  forEachDriver(
    `does what CodeIgniter ${version} did`,
    [...inVersion(version, DRIVERS), ...sharedIn(version)],
    (open) => {
      for (const { name, requests } of fixture(`recorded/ci${version}-behaviour`)) {
        it(name, async () => replay((await open()).browser(), requests));
      }
    },
  );
}

/** One request's calls, as [result, method, ...arguments]. */
const at = (second, ...steps) => ({
  now: 1_700_000_000 + second,
  calls: steps.map((step) => step.slice(1)),
  results: steps.map(([result]) => result),
});

const FORMS = {
  3: {
    'unset_userdata() takes the values of a map': [
      at(0, [null, 'set_userdata', { a: 1, b: 2 }], [null, 'unset_userdata', { a: '', x: 'b' }]),
      at(1, [{ a: 1 }, 'userdata', null]),
    ],
    'a ttl may be 0, negative or a numeric string': [
      at(
        0,
        [null, 'set_tempdata', 'z', 1, 0],
        [null, 'set_tempdata', 'n', 1, -5],
        [null, 'set_tempdata', 's', 1, '9'],
        [1, 'tempdata', 'n'],
      ),
      at(0, [{ z: 1, s: 1 }, 'tempdata']),
      at(9, [{ s: 1 }, 'tempdata']),
      at(10, [{}, 'tempdata']),
    ],
    'mark_as_temp() takes names and times in one map': [
      at(0, [null, 'set_userdata', { a: 1, b: 2 }], [true, 'mark_as_temp', { 0: 'a', b: 5 }, 9]),
      at(6, [{ a: 1 }, 'tempdata']),
    ],
    'a mark outlives its item': [
      at(
        0,
        [null, 'set_flashdata', 'f', 1],
        [null, 'unset_userdata', 'f'],
        [{ f: null }, 'flashdata'],
        [null, 'set_userdata', 'f', 2],
        [2, 'flashdata', 'f'],
      ),
    ],
  },
  4: {
    'null can be tempdata': [
      at(
        0,
        [null, 'setTempdata', ['a']],
        [['a'], 'getTempKeys'],
        [false, 'markAsFlashdata', 'a'],
        [true, 'markAsTempdata', 'a'],
      ),
    ],
    "a map's numbers are values, not seconds": [
      at(0, [null, 'setTempdata', { a: 1 }, null, 10]),
      at(10, [1, 'getTempdata', 'a']),
    ],
    'a star keeps the places of its matches': [
      at(
        0,
        [null, 'set', { r: [{}, { n: 1 }, { n: 2 }], m: [{ n: 1 }, 5] }],
        [{ 1: 1, 2: 2 }, 'get', 'r.*.n'],
        [null, 'get', 'm.*.n'],
        [null, 'get', 'r.length'],
        [null, 'get', 'r.1.constructor'],
        [2, 'get', '.r..2.n'],
        [null, 'get', '*'],
      ),
    ],
    'push counts numbered entries afresh': [
      at(
        0,
        [null, 'set', { a: { 5: 'x' }, b: [1] }],
        [null, 'push', 'a', ['y']],
        [null, 'push', 'b', { k: 2 }],
        [{ a: ['x', 'y'], b: { 0: 1, k: 2 } }, 'get', ''],
      ),
    ],
  },
};

for (const version of [3, 4]) {
  forEachDriver('argument forms', inVersion(version, DRIVERS), (open) => {
    for (const [name, requests] of Object.entries({ ...FORMS[3], ...FORMS[version] })) {
      it(name, async () => replay((await open()).browser(), requests));
    }
  });
}

forEachDriver('settings and headers', inVersion(3, DRIVERS), (open) => {
  it('takes the session lines of a config.php', async () => {
    const site = await open({
      sess_samesite: 'Strict',
      sess_regenerate_destroy: false,
      sess_match_ip: null,
      cookie_prefix: 'shop_',
      sess_expiration: 0,
    });
    const browser = site.browser();
    const { cookies } = await browser.request(set('user', 7));
    expect(cookies[0]).to.match(/^ci_session=[^;]+; Path=\/; HttpOnly; SameSite=Strict$/);
    clock.advance(86400);
    expect(await browser.get('user', { headers: { 'User-Agent': 'another' } })).to.equal(7);
    clock.advance(86401);
    expect(await browser.get('user')).to.equal(null);
  });

  for (const sess_time_to_update of [0, 7200]) {
    it(`renews by use under one ID when sess_time_to_update is ${sess_time_to_update}`, async () => {
      const browser = await signInTo(open({ sess_time_to_update }));
      const look = (session) => [session.user, session.session_id];
      const first = await browser.visit(look);
      for (const idle of [100, 7200, 7200]) {
        clock.advance(idle);
        expect(await browser.visit(look)).to.deep.equal(first);
        expect((await browser.request()).cookies).to.deep.equal([]);
      }
      clock.advance(7201);
      expect(await browser.get('user')).to.equal(null);
    });
  }

  it('gives no-store to a route that uses the session and sets no Cache-Control', async () => {
    const browser = await signInTo(open());
    const control = async (route, options) =>
      (await browser.request(route, options)).headers['cache-control'];
    expect(await control()).to.equal(undefined);
    expect(await control((session) => session.user)).to.equal('no-store');
    expect(
      await control((s, ctx) => (s.userdata(), ctx.set('Cache-Control', 'max-age=5'))),
    ).to.equal('max-age=5');
    expect(await control((session) => session.sess_regenerate(true))).to.equal('private, no-store');
    expect(
      await control((session) => session.user, { site: await open({ ci_version: 2 }) }),
    ).to.equal(undefined);
  });

  it('hides expired tempdata from read() and from images', async () => {
    const site = await open();
    const browser = await site.signIn();
    await browser.visit((session) => session.set_tempdata('code', 1, 5));
    clock.advance(6);
    expect((await site.sessions.read({ headers: { cookie: browser.cookie } })).code).to.equal(
      undefined,
    );
    expect(await browser.get('code', { headers: { 'Sec-Fetch-Dest': 'image' } })).to.equal(null);
  });

  it('takes a malformed __ci_vars for no marks', async () => {
    const site = await open();
    for (const junk of [null, 5, 'new', [[]], { user: {}, x: true }, { __ci_vars: 'old' }]) {
      const browser = await site.signIn({ user: 7, __ci_vars: junk });
      const look = (s) => [s.userdata(), s.flashdata(), s.tempdata(), s.mark_as_flash('user')];
      expect(await browser.visit(look)).to.deep.equal([{ user: 7 }, {}, {}, true]);
    }
  });
});

forEachDriver('a change of ci_version', DRIVERS, (open) => {
  for (const [from, to] of [
    [2, 3],
    [3, 2],
    [4, 2],
    [3, 4],
  ]) {
    it(`from ${from} to ${to} keeps the login, flashdata, and tempdata for its time`, async () => {
      const first = await signInTo(open({ ci_version: from }));
      await first.visit((s) => (s.set_flashdata('notice', 'Hi'), s.set_tempdata('code', 5, 60)));
      const browser = first.copy(await open({ ci_version: to }));
      const look = (s) => [s.user, s.flashdata(), s.tempdata()];
      expect(await browser.visit(look)).to.deep.equal([7, { notice: 'Hi' }, { code: 5 }]);
      expect(await browser.visit(look)).to.deep.equal([7, {}, { code: 5 }]);
      clock.advance(61);
      expect(await browser.visit((s) => [{ ...s }, s.tempdata()])).to.deep.equal([{ user: 7 }, {}]);
    });
  }
});

forEachDriver("another version's calls", [SIGNED], (open) => {
  it('fail with an error that names ci_version', async () => {
    const [two, three] = [await open(), await open({ ci_version: 3 })];
    await two.browser().visit((session) => {
      for (const name of [
        'mark_as_flash',
        'unmark_flash',
        'get_flash_keys',
        'mark_as_temp',
        'unmark_temp',
        'get_temp_keys',
      ]) {
        expect(thrown(() => session[name]('a')).message).to.include('ci_version');
      }
    });
    await three.browser().request((session) => session.setFlashdata('a', 1));
    expect(three.errors[0].message).to.include('ci_version: 4');
    expect(
      await three.browser().visit((session) => ((session.get = 1), session.userdata('get'))),
    ).to.equal(1);
  });
});

forEachDriver('destroy(callback)', [...inVersion(4, DRIVERS), ...sharedIn(4)], (open) => {
  it('calls back once the session is gone', async () => {
    const site = await open();
    const browser = await site.signIn();
    const seen = await browser.visit(async (session) => {
      const error = await new Promise((resolve) => session.destroy(resolve));
      return [error, (await site.storage.ids?.()) ?? []];
    });
    expect([...seen, browser.cookie]).to.deep.equal([undefined, [], undefined]);
  });
});

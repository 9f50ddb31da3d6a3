// Real PHP, with its own codec and locks, on the same records as Koa.
import { expect } from 'chai';
import fc from 'fast-check';
import { clock } from '../../support/clock.mjs';
import { SHARDED, SHARED } from '../../support/shared-stores.mjs';
import { set, times } from '../../support/site.mjs';
import { forEachDriver } from '../../support/stores.mjs';
import { CHANGES } from '../php/changes.mjs';
import { idOf, startPhp } from './php.mjs';

const withPhp = [...SHARED, SHARDED].map((driver) => ({
  ...driver,
  tools: [...driver.tools, 'php'],
}));

async function signedInOnPhp(open, settings) {
  const site = await open(settings);
  const [browser, php] = [site.browser(), startPhp({ ...site.storage.settings, ...settings })];
  await php.page(browser, '$_SESSION["user"] = 7');
  return { site, browser, php, storage: site.storage };
}

/** Starts a request, and gives it back once another user has been served a few times. */
async function stillWaiting(site, request) {
  let isDone = false;
  const response = request.finally(() => (isDone = true));
  const other = await site.signIn();
  for (let i = 0; i < 5; i++) await other.visit(set('n', i));
  expect(isDone, 'the request has ended').to.equal(false);
  return { response };
}

forEachDriver('one login with PHP', withPhp, (open, { store }) => {
  it('carries items and flashdata both ways, and ends on either side', async () => {
    const { site, browser, php, storage } = await signedInOnPhp(open);
    await browser.visit((session) => session.set_flashdata('m', ['张', 1.5]));
    expect(await php.page(browser, 'return $_SESSION')).to.deep.include({
      user: 7,
      m: ['张', 1.5],
      __ci_vars: { m: 'new' },
    });
    await browser.visit((session) => session.sess_destroy());
    expect(await storage.ids()).to.deep.equal([]);

    const fromKoa = await site.signIn({ user: 8 });
    const copy = fromKoa.copy();
    expect(
      await php.page(fromKoa, '$user = $_SESSION["user"]; session_destroy(); return $user'),
    ).to.equal(8);
    expect(await copy.get('user')).to.equal(null);
  });

  for (const sess_match_ip of store === 'mariadb' ? [false] : [false, true]) {
    it(`1: a write waits for PHP's lock, and both writes land (sess_match_ip ${sess_match_ip})`, async () => {
      const { site, browser, php } = await signedInOnPhp(open, { sess_match_ip });
      const slow = await browser.begin();
      await php.begin(browser, '$_SESSION["user"] = 8; $_SESSION["php"] = 1');
      const { response } = await stillWaiting(site, slow.finish(set('user', 7)));
      await php.finish();
      expect((await response).status).to.equal(200);
      expect(await browser.get()).to.deep.equal({ user: 7, php: 1 });
    });
  }

  it('2: a read waits only for a file, or for a record that is not there yet', async () => {
    const { site, browser, php } = await signedInOnPhp(open);
    await browser.visit((session) => session.set_flashdata('m', 1));
    clock.advance(100);
    await php.begin(browser);
    const reading = browser.get('user');
    if (store === 'files') await stillWaiting(site, reading);
    else expect(await reading).to.equal(7);
    await php.finish();
    expect(await reading).to.equal(7);

    await php.begin(browser, 'change_id()');
    const { response } = await stillWaiting(site, browser.get('user'));
    await php.finish();
    expect([await response, site.errors]).to.deep.equal([7, []]);
  });

  it('3: a wait ends in a 503, and leaves the pool to others', async () => {
    const { site, browser, php } = await signedInOnPhp(open, { sess_lock_timeout: 1.5 });
    const requests = await times(30, () => browser.begin());
    await php.begin(browser);
    const { response } = await stillWaiting(
      site,
      times(30, (i) => requests[i].finish(set('a', 1))),
    );
    for (const each of await response) expect(each).to.deep.include({ status: 503, cookies: [] });
    expect(site.errors[0].message).to.include('sess_lock_timeout');
    await php.finish();
    expect(await browser.get()).to.deep.equal({ user: 7 });
  });

  it('4: leaves timed changes to PHP, and stamps and deletes at sess_regenerate()', async () => {
    const { browser, php, storage } = await signedInOnPhp(open);
    const first = idOf(browser);
    clock.advance(3000);
    await browser.visit(set('a', 1));
    expect(idOf(browser)).to.equal(first);
    await browser.visit((session) => session.sess_regenerate());
    expect(await storage.ids())
      .to.deep.equal([idOf(browser)])
      .and.not.include(first);
    expect(await php.page(browser, 'return $_SESSION')).to.deep.equal({
      __ci_last_regenerate: clock.now(),
      user: 7,
      a: 1,
    });
  });

  it('5: renews the record and the cookie for a reader, about once a minute', async () => {
    const { browser, storage } = await signedInOnPhp(open);
    const id = idOf(browser);
    const data = await storage.data(id);
    for (const [idle, cookies] of [
      [30, 0],
      [7000, 1],
      [61, 1],
    ]) {
      clock.advance(idle);
      await storage.put(id, data, idle);
      const response = await browser.request((session) => session.user);
      expect([response.result, response.cookies.length]).to.deep.equal([7, cookies]);
      expect(await storage.idle(id)).to.be.closeTo(cookies ? 0 : idle, 5);
    }
    expect((await browser.request(set('a', 1))).cookies[0]).to.include(
      `${id}; Path=/; Max-Age=7200`,
    );
  });

  it('6: sends no cookie for an ID that PHP has left, and reports a write', async () => {
    const { site, browser, php, storage } = await signedInOnPhp(open);
    const old = browser.copy();
    clock.advance(400);
    await storage.put(idOf(old), await storage.data(idOf(old)), 400);
    const [reader, writer] = [await old.begin(), await old.begin()];
    await php.page(browser, 'change_id()');
    for (const response of [
      await reader.finish(),
      await writer.finish(set('a', 1)),
      await old.request(set('b', 1)),
    ]) {
      expect(response).to.deep.include({ status: 200, cookies: [] });
    }
    expect(site.codes()).to.deep.equal(['SESSION_ENDED']);
    expect(await browser.get()).to.deep.equal({ user: 7 });
  });

  it('7: never writes a record that is gone', async () => {
    const { site, browser, php, storage } = await signedInOnPhp(open);
    const slow = await browser.copy().begin();
    await php.page(browser, 'session_destroy()');
    expect((await slow.finish(set('a', 1))).cookies).to.deep.equal([]);
    expect([await storage.ids(), site.codes()]).to.deep.equal([[], ['SESSION_ENDED']]);
  });

  it('keeps the rest of a value when Koa changes a part', async () => {
    const { browser, php } = await signedInOnPhp(open);
    const hidden = [
      'changes a private property',
      'new Cart',
      (cart) => (cart.secret = 'z'),
      'unserialize(str_replace(\'"y"\', \'"z"\', serialize(new Cart)))',
    ];
    for (const [what, before, change, after] of [...CHANGES, hidden]) {
      await php.page(browser, `$_SESSION['v'] = ${before}`);
      await browser.visit((session) => change(session.v));
      const [got, wanted] = await php.page(
        browser,
        `return [serialize($_SESSION['v']), serialize(${after})]`,
      );
      expect(got, what).to.equal(wanted);
    }
  });

  it('keeps whatever PHP encodes, through a change beside it', async () => {
    const { site, php } = await signedInOnPhp(open);
    const leaves = [
      'null',
      '-0.0',
      '2.0',
      'NAN',
      'PHP_INT_MIN',
      '"\\xff|\\0\\";}"',
      '"张"',
      'Suit::Hearts',
      'new Cart',
      '$shared',
      '$loop',
      'new DateTime("@0")',
      'new ArrayObject([1])',
    ];
    const { value } = fc.letrec((tie) => ({
      value: fc.oneof(
        { maxDepth: 3 },
        fc.constantFrom(...leaves),
        fc
          .tuple(
            fc.constantFrom('', '(object)'),
            fc.array(
              fc.tuple(
                fc.constantFrom('', '9 =>', '2 =>', '"k" =>'),
                fc.oneof(tie('value'), fc.constant('&$n')),
              ),
              { maxLength: 4 },
            ),
          )
          .map(([cast, entries]) => `${cast}[${entries.map((entry) => entry.join(' ')).join()}]`),
      ),
    }));
    const property = fc.asyncProperty(
      fc.array(value, { minLength: 3, maxLength: 3 }),
      fc.nat(2),
      async (values, gone) => {
        const browser = site.browser();
        const build = `$n = 5; $shared = new stdClass; $loop = new stdClass; $loop->self = $loop;
        $all = ['k0' => ${values[0]}, 'k1' => ${values[1]}, 'k2' => ${values[2]}, 'n' => &$n, 'o' => $shared];`;
        await php.page(browser, `${build} $_SESSION = $all + ['__ci_last_regenerate' => 1]`);
        await browser.visit(
          (session) => ({ ...session }, delete session[`k${gone}`], (session.added = [1])),
        );
        const [got, wanted] = await php.page(
          browser,
          `$got = session_encode(); ${build} unset($all['k${gone}']);
         $_SESSION = $all + ['__ci_last_regenerate' => 1, 'added' => [1]]; unset($all);
         session_decode(session_encode());
         return [bin2hex($got), bin2hex(session_encode())]`,
        );
        expect(Buffer.from(got, 'hex').toString('latin1')).to.equal(
          Buffer.from(wanted, 'hex').toString('latin1'),
        );
      },
    );
    await fc.assert(property, { seed: 6, numRuns: store === 'files' ? 300 : 40 });
  });
});

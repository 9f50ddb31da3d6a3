// Random interleavings of one browser's requests, against a model with one map for each login.
import { expect } from 'chai';
import fc from 'fast-check';
import { clock } from '../support/clock.mjs';
import { LATE_ROUTES } from '../support/late-routes.mjs';
import { describeWith } from '../support/machine.mjs';
import { prepareMove } from '../support/moves.mjs';
import { AJAX, gate, startSite } from '../support/site.mjs';
import { FILES, forEachDriver, inVersion, MARIADB, REDIS, SERVERS } from '../support/stores.mjs';

/** An image can change the ID, and leaves flashdata alone. */
const IMAGE = { headers: { Accept: 'image/*' } };

const action = fc.constantFrom(
  'read',
  'set',
  'set',
  'set',
  'unset',
  'flash',
  'regenerate',
  'logout',
);
const step = fc.oneof(
  { weight: 4, arbitrary: fc.record({ begin: fc.boolean(), site: fc.nat(1) }) },
  {
    weight: 4,
    arbitrary: fc.record({ finish: fc.nat(5), action, key: fc.constantFrom(...'abc') }),
  },
  { weight: 2, arbitrary: fc.record({ wait: fc.constantFrom(1, 31, 301) }) },
  {
    weight: 2,
    arbitrary: fc.record({ late: fc.constantFrom(...Object.keys(LATE_ROUTES)), site: fc.nat(1) }),
  },
  { weight: 1, arbitrary: fc.record({ sendHeaders: fc.nat(5) }) },
);

async function play(sites, storages, steps) {
  const browser = await sites[0].signIn({ a: 0 });
  const running = [];
  const late = [];
  // Regenerating makes a new login with the same items, which requests under way cannot reach.
  let login = { items: { a: 0 }, flash: {} };
  let serial = 0;

  const begin = async (site, options) => {
    const request = await browser.begin({ site: sites[site], ...options });
    const all = request.session.all_userdata();
    const items = Object.fromEntries(Object.entries(all).filter(([key]) => key.length === 1));
    expect(items).to.deep.equal(login.items);
    expect(request.session.flashdata()).to.deep.equal(login.flash);
    running.push({ request, of: login, shown: { ...login.flash } });
  };

  const finish = async (index, action, key) => {
    const [{ request, of, shown }] = running.splice(index % running.length, 1);
    const value = ++serial;
    const isLive = of === login;
    // A logout from a login that has ended would expire the cookie of the next one.
    if (action === 'logout' && !isLive) action = 'read';
    const { status } = await request.finish((session) => {
      if (action === 'set') session.set_userdata(key, value);
      if (action === 'unset') session.unset_userdata(key);
      if (action === 'flash') session.set_flashdata(`flash ${key}`, value);
      if (action === 'regenerate') session.sess_regenerate();
      if (action === 'logout') session.sess_destroy();
    });
    expect(status).to.equal(200);
    if (!isLive) return;
    for (const name in shown) if (login.flash[name] === shown[name]) delete login.flash[name];
    if (action === 'set') login.items[key] = value;
    if (action === 'unset') delete login.items[key];
    if (action === 'flash') login.flash[`flash ${key}`] = value;
    if (action === 'regenerate') login = { ...login };
    if (action === 'logout') {
      login = { items: {}, flash: {} };
      await browser.visit();
    }
  };

  // Such a request changes nothing in the model, however late its cookie reaches the browser.
  const beginLate = async (site, name) => {
    const [arrived, released] = [gate(), gate()];
    const route = (_, ctx) => LATE_ROUTES[name](ctx, () => (arrived.open(), released));
    const response = browser.request(route, { site: sites[site], ...IMAGE });
    await arrived;
    late.push(() => (released.open(), response));
  };

  const sendHeaders = async (index) => {
    const [send] = late.splice(index % late.length, 1);
    expect((await send()).text).to.equal('ok');
  };

  for (const step of steps) {
    if (step.wait) clock.advance(step.wait);
    else if (step.late) await beginLate(step.site, step.late);
    else if ('sendHeaders' in step) await (late.length > 0 && sendHeaders(step.sendHeaders));
    else if ('begin' in step) await begin(step.site, step.begin ? AJAX : {});
    else if (running.length > 0) await finish(step.finish, step.action, step.key);
  }
  while (running.length > 0) await finish(0, 'set', 'c');
  while (late.length > 0) await sendHeaders(0);
  await begin(0);
  await finish(0, 'logout');
  await browser.visit((session) => session.sess_destroy());
  for (const storage of storages) expect(await storage.ids()).to.deep.equal([]);
}

function checkAgainstModel(sites, storages) {
  const steps = fc.array(step, { minLength: 50, maxLength: 70 });
  const property = fc.asyncProperty(steps, (steps) => play(sites, storages, steps));
  return fc.assert(property, { seed: 3, numRuns: 25, endOnFailure: true });
}

forEachDriver(
  'random interleavings',
  [...SERVERS, ...inVersion(3, [MARIADB, REDIS]), ...inVersion(4, [REDIS])],
  (open) => {
    it('agree with the model', async () => {
      const sites = [await open(), await open()];
      await checkAgainstModel(sites, [sites[0].storage]);
    });
  },
);

for (const [from, to] of [[FILES, REDIS], [REDIS, MARIADB], inVersion(3, [MARIADB, FILES])]) {
  const title = `random interleavings with swapped set-ups (${from.title} and ${to.title})`;
  describeWith([...from.tools, ...to.tools], title, () => {
    it('agree with the model', async () => {
      const { back, during, oldStorage, newStorage } = await prepareMove(from, to);
      const sites = [await startSite(back), await startSite(during)];
      await checkAgainstModel(sites, [oldStorage, newStorage]);
    });
  });
}

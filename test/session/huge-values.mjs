// Run by large-values.test.mjs under a memory cap. It sends each huge value down each road, and
// prints how each request ended. Its argument is the settings, as JSON.
import { cleanUp, startSite } from '../support/site.mjs';

const sparse = (list = []) => Object.assign(list, { 99999999: 1 });
const wide = Object.fromEntries(Array.from({ length: 100_000 }, (_, i) => [`key${i}`, i]));

/** 2⁴⁰ leaves, in 40 small arrays or objects. */
function doubled(pair) {
  let value = 1;
  for (let i = 0; i < 40; i++) value = pair(value);
  return value;
}

const VALUES = {
  sparse: sparse(),
  'sparse, by its length': Object.assign([], { length: 2 ** 32 - 1 }),
  'sparse, inside': { lines: [sparse()] },
  dense: new Array(5_000_000).fill(0),
  string: ['é'.repeat(60_000_000)],
  wide: { a: wide, b: wide, c: wide },
  'shared list': doubled((value) => [value, value]),
  'shared object': doubled((value) => ({ a: value, b: value })),
  'shared string': new Array(10_000).fill('x'.repeat(50_000)),
  'shared gaps': new Array(10_000).fill(new Array(50_000)),
};

const ROADS = {
  property: (session, value) => (session.other = value),
  'live value': (session, value) => session.cart.push(value),
  'outdated live value'(session, value) {
    const list = (session.other = []);
    session.update_userdata('other', () => [1]);
    list.push(value);
  },
  set_userdata: (session, value) => session.set_userdata('cart', value),
  'many items': (session, value) =>
    session.set_userdata(
      Object.fromEntries(Array.from({ length: 500 }, (_, i) => [`k${i}`, value])),
    ),
  set_flashdata: (session, value) => session.set_flashdata('notice', value),
  set_tempdata: (session, value) => session.set_tempdata('code', value, 60),
  update_userdata: (session, value) => session.update_userdata('cart', () => value),
};

const VERSION_4_ROADS = {
  set: (session, value) => session.set('cart', value),
  push: (session, value) => session.push('cart', value),
  path: (session, value) => (session.cart.push(value), session.get('cart.1')),
};

const settings = JSON.parse(process.argv[2]);
const site = await startSite(settings);
const browser = await site.signIn({ cart: [1] });
const roads = { ...ROADS, ...(settings.ci_version === 4 && VERSION_4_ROADS) };
const outcomes = [];
for (const [kind, value] of Object.entries(VALUES)) {
  for (const [road, send] of Object.entries(roads)) {
    const { status } = await browser.request((session) => void send(session, value));
    const { code, message } = site.errors.pop() ?? {};
    outcomes.push({ kind, road, status, code, message });
  }
  const { status = 500, code, message } = await site.sessions.issue({ value }).catch((e) => e);
  outcomes.push({ kind, road: 'issue', status, code, message });
}
console.log(JSON.stringify({ outcomes, cart: await browser.get('cart') }));
await cleanUp();

import { expect } from 'chai';
import onHeaders from 'on-headers';
import { clock } from '../support/clock.mjs';
import { signInTo } from '../support/site.mjs';
import { DRIVERS, forEachDriver } from '../support/stores.mjs';

const SHARED = {
  'Cache-Control': 'Public, max-age=600, S-Maxage=60',
  'CDN-Cache-Control': 'max-age=60',
  'Cloudflare-CDN-Cache-Control': 'max-age=60',
  'Akamai-Cache-Control': 'max-age=60',
  'Surrogate-Control': 'max-age=60',
  'Edge-Control': 'max-age=60',
  'X-Accel-Expires': '60',
};
const caching = ({ headers }) =>
  Object.fromEntries(Object.entries(headers).filter(([name]) => /control$|expires$/.test(name)));
const byItself = (send) => (_, ctx) => {
  ctx.respond = false;
  ctx.remove('Content-Length');
  send(ctx.res).end();
};

forEachDriver('a response with our cookie', DRIVERS, (open) => {
  const ways = {
    'ctx.set()': (_, ctx) => ctx.set(SHARED),
    "Koa's error path": (_, ctx) => ctx.throw(404, { headers: SHARED }),
    'writeHead()': byItself((res) => res.writeHead(200, SHARED)),
    'a later hook': (_, ctx) => onHeaders(ctx.res, () => ctx.set(SHARED)),
    'an earlier hook': (_, ctx) => (ctx.state.late = SHARED),
  };
  const before = (ctx, next) => (onHeaders(ctx.res, () => ctx.set(ctx.state.late ?? {})), next());
  for (const [way, route] of Object.entries(ways)) {
    it(`cannot be shared, when the headers come through ${way}`, async () => {
      const browser = await signInTo(open({}, { before }));
      const without = caching(await browser.request(route));
      expect(Object.values(without)).to.deep.equal(Object.values(SHARED));
      clock.advance(301);
      const response = await browser.request(route);
      expect(response.cookies).to.have.length(1);
      expect(caching(response)).to.deep.equal({ 'cache-control': 'private, max-age=600' });
    });
  }

  it('is private whatever Cache-Control said, and at a logout too', async () => {
    const site = await open();
    for (const [given, sent] of [
      [undefined, 'private'],
      ['no-store', 'private, no-store'],
      [['public', 'max-age=1'], 'private, max-age=1'],
      ['private="a, b", no-cache="c, public"', 'private, no-cache="c, public"'],
    ]) {
      const browser = await site.signIn();
      const { headers } = await browser.request((session, ctx) => {
        session.sess_destroy();
        if (given) ctx.set('Cache-Control', given);
      });
      expect(headers['cache-control']).to.equal(sent);
    }
  });
});

forEachDriver('writeHead()', DRIVERS, (open) => {
  const object = { Location: '/there', 'Set-Cookie': ['a=1', 'b=2'] };
  const pairs = [
    ['Location', '/there'],
    ['Set-Cookie', 'a=1'],
    ['set-cookie', 'b=2'],
  ];
  it('keeps headers in every form that Node takes', async () => {
    const site = await open();
    for (const given of [object, pairs, pairs.flat()]) {
      for (const args of [[given], [undefined, given], [null, given], ['Gone there', given]]) {
        const route = byItself((res) => res.writeHead(302, ...args));
        const { status, headers, res } = await site.browser().request(route);
        expect([status, headers.location]).to.deep.equal([302, '/there']);
        expect(headers['set-cookie'].map((line) => line[0]).join('')).to.equal('abc');
        expect(res.statusMessage === 'Gone there').to.equal(args[0] === 'Gone there');
      }
    }
    expect(object['Set-Cookie']).to.have.length(2);
  });
});

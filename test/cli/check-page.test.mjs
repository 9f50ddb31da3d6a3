// Who answers the URL that `ci-session check` is given: PHP, Koa, or something in front of them.
import { readFileSync } from 'node:fs';
import { createServer, get } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { createServer as createTcpServer } from 'node:net';
import { expect } from 'chai';
import Koa from 'koa';
import { makeCertificates } from '../support/certificates.mjs';
import { clock } from '../support/clock.mjs';
import { describeWith } from '../support/machine.mjs';
import { createProject } from '../support/project.mjs';
import { SHARED, sharedIn } from '../support/shared-stores.mjs';
import { KEY, listen, middleware } from '../support/site.mjs';
import { check, expectPass, expectProblem, startPhpSite } from './php-site.mjs';

const FILES = sharedIn(3).find(({ store }) => store === 'files');
const CI2 = { encryption_key: KEY, sess_format: 'ci2.2' };

const ROUTES = {
  '/': () => {},
  '/write': (ctx) => ctx.session.set_userdata('seen', true),
  '/regenerate': (ctx) => ctx.session.sess_regenerate(),
  '/refuse': (ctx) => ctx.throw(403),
  '/redirect': (ctx) => ctx.redirect('/'),
};

async function startKoa(settings) {
  clock.restore();
  const app = new Koa()
    .use((ctx, next) => (ctx.path === '/early' ? (ctx.body = 'ok') : next()))
    .use(middleware(settings))
    .use((ctx) => ((ctx.body = 'ok'), ROUTES[ctx.path](ctx)));
  return (await listen(app)).url;
}

async function expectKoa(url, settings) {
  const output = await expectProblem(url, settings, /Koa answered/);
  expect(output).to.not.match(/^(PHP|Fix|Note|Result):|PHP's session|garbage/m);
}

const serve = async (handler) => (await listen(createServer(handler))).url;

function passOn(url, request, response, changeHeaders = (headers) => headers) {
  get(url, { headers: request.headers }, (answer) =>
    answer.pipe(response.writeHead(answer.statusCode, changeHeaders(answer.headers))),
  );
}

for (const driver of SHARED) {
  describeWith(driver.tools, `ci-session check on a page of Koa's: ${driver.title}`, () => {
    it('fails, and leaves no record', async () => {
      const { settings, ids } = await driver.prepare();
      await expectKoa(await startKoa({ ...settings, encryption_key: undefined }), settings);
      expect(await ids()).to.deep.equal([]);
    });
  });
}

describeWith([], "ci-session check on a page of Koa's", () => {
  for (const extra of [{ sess_match_ip: true, sess_lock: true }, { sess_lazy_create: true }]) {
    it(`fails whatever the route does, with ${Object.keys(extra).join(' and ')}`, async () => {
      const storage = await FILES.prepare();
      const settings = { ...storage.settings, ...extra };
      const origin = await startKoa(settings);
      for (const path of Object.keys(ROUTES)) await expectKoa(origin + path, settings);
      expect(await storage.ids()).to.deep.equal([]);
    });
  }

  it("fails on version 2's cookie, and in the native format", async () => {
    for (const settings of [
      CI2,
      { ...CI2, sess_lazy_create: true },
      { encryption_key: KEY, sess_lazy_create: true },
    ]) {
      await expectKoa(await startKoa(settings), settings);
    }
  });

  it('fails after a redirect, behind a proxy that passes on only the cookie', async () => {
    const { settings } = await FILES.prepare();
    const koa = await startKoa(settings);
    const onlyCookie = (headers) => ({ 'set-cookie': headers['set-cookie'] ?? [] });
    const front = await serve((request, response) => {
      if (request.url === '/old') response.writeHead(301, { location: '/' }).end();
      else passOn(koa, request, response, onlyCookie);
    });
    await expectKoa(`${front}/old`, settings);
  });

  it('fails on a route that comes before the middleware, and leaves no record', async () => {
    for (const sess_lazy_create of [false, true]) {
      const storage = await FILES.prepare();
      const settings = { ...storage.settings, sess_lazy_create };
      const url = `${await startKoa(settings)}/early`;
      await expectProblem(url, settings, /starts no session.* that PHP serves/);
      expect(await storage.ids()).to.deep.equal([]);
    }
  });

  it("gets an ordinary visitor's headers, so repeating its requests tells nothing", async () => {
    const { settings } = await FILES.prepare();
    const koa = await startKoa(settings);
    const names = new Set();
    const note = (headers) => (Object.keys(headers).forEach((name) => names.add(name)), headers);
    await expectKoa(await serve((req, res) => passOn(koa, req, res, note)), settings);
    const { headers } = await fetch(koa);
    expect([...headers.keys()]).to.include.members([...names]);
  });

  it('fails on a page that only sends back the cookie that it gets', async () => {
    const sessions = middleware(CI2);
    clock.restore();
    const url = await serve(async ({ headers }, response) => {
      const cookie = headers.cookie ?? (await sessions.issue({}));
      response.setHeader('set-cookie', `${cookie}; Max-Age=7200; Path=/`).end();
    });
    await expectProblem(url, CI2, /PHP refused/);
  });
});

describeWith(['php'], 'ci-session check: what stands in front of PHP', () => {
  /** `guard` answers a request itself, or returns nothing to let PHP have it. */
  async function open(guard) {
    clock.restore();
    const { settings } = await FILES.prepare();
    const php = await startPhpSite(settings);
    const url = await serve((request, response) => {
      if (!guard(request, response)) passOn(php, request, response);
    });
    return { url, settings };
  }

  const askFor = (login) => (request, response) =>
    request.headers.authorization !== `Basic ${Buffer.from(login).toString('base64')}` &&
    response.writeHead(401, { 'www-authenticate': 'Basic' }).end();
  const signedIn = (url, login) => url.replace('//', `//${login}@`);

  it('names the password prompt, and a password that is refused', async () => {
    const { url, settings } = await open(askFor('ann:hunter2'));
    const output = await expectProblem(url, settings, /asks for a password.*user:password@/);
    expect(output).to.not.include('Session class');
    const refused = await expectProblem(signedIn(url, 'ann:hunter3'), settings, /refused the user/);
    expect(refused).to.not.include('hunter');
  });

  it("names the filter, and does not take its cookie for the session's", async () => {
    let visits = 0;
    const { url, settings } = await open((_, response) => {
      const cookie = `visitor=${String(++visits).repeat(32)}; HttpOnly`;
      return response.writeHead(403, { 'set-cookie': cookie }).end();
    });
    const output = await expectProblem(url, settings, /status 403.*filter/);
    expect(output).to.not.match(/Session class|Fix:/);
  });

  for (const [written, meant] of [
    ['ann:100%', 'ann:100%'],
    ['a%n:%zz%2F%25é@', 'a%n:%zz/%é@'],
  ]) {
    it(`signs in with ${written}`, async () => {
      const { url, settings } = await open(askFor(meant));
      expect(await expectPass(signedIn(url, written), settings)).to.not.include(written);
    });
  }

  it('prints no part of a password that makes the URL mean something else', async () => {
    for (const login of [
      'ann:1/hunter',
      'ann:/hunter',
      'ann:a@hunter/2',
      'ann:hunter#2',
      'shop\\ann:hunter',
    ]) {
      const { code, output } = await check(signedIn('http://127.0.0.1:1/', login), CI2);
      expect(output).to.include('%2F').and.not.include('hunter');
      expect(code).to.equal(2);
    }
  });

  it('takes an @ in a query', async () => {
    const { url, settings } = await open(() => false);
    await expectPass(`${url}/?email=ann@shop.example`, settings);
  });

  it('keeps the password when the host redirects to HTTPS', async () => {
    const { ca, server } = makeCertificates();
    const logins = [];
    const keys = { key: readFileSync(server.key), cert: readFileSync(server.cert) };
    const secure = createTlsServer(keys, ({ headers }, response) => {
      logins.push(headers.authorization);
      response.writeHead(401).end();
    });
    const plain = createServer(({ headers }, response) =>
      response.writeHead(301, { location: `https://${headers.host}/` }).end(),
    );
    // One port serves both, and a TLS handshake starts with the byte 22.
    const both = createTcpServer((socket) =>
      socket.once('data', (bytes) => {
        socket.pause().unshift(bytes);
        (bytes[0] === 22 ? secure : plain).emit('connection', socket);
        process.nextTick(() => socket.resume());
      }),
    );
    both.closeAllConnections = () => {};
    const url = (await listen(both)).url.replace('127.0.0.1', 'ann:hunter2@localhost');
    const env = { NODE_EXTRA_CA_CERTS: ca };
    await expectProblem(url, CI2, /refused the user and password/, { env });
    expect(logins).to.deep.equal(Array(2).fill(`Basic ${btoa('ann:hunter2')}`));
  });

  it('prints no password when the command is left out', async () => {
    const { stderr } = await createProject().cli(['http://a:hunter2@127.0.0.1:1/']);
    expect(stderr).to.include('Unknown command').and.not.include('hunter');
  });

  for (const [header, prefix, encoding, path] of [
    ['location', '', 'utf8', '/caf%C3%A9?q=%C3%A9'],
    ['location', '', 'latin1', '/caf%E9?q=%E9'],
    ['refresh', '0;url=', 'utf8', '/caf%C3%A9?q=%C3%A9'],
  ]) {
    it(`follows a ${header} header in ${encoding}`, async () => {
      const target = prefix + Buffer.from('/café?q=é', encoding).toString('latin1');
      const { url, settings } = await open((request, response) => {
        if (request.url === '/') return response.writeHead(302, { [header]: target }).end();
        return request.url !== path && response.writeHead(404).end();
      });
      await expectPass(url, settings);
    });
  }
});

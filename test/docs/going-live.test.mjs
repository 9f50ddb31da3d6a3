import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { dirname, join } from 'node:path';
import { expect } from 'chai';
import supertest from 'supertest';
import { describeWith } from '../support/machine.mjs';
import { eventually, freePort, launch, scratchFolder, stop } from '../support/servers.mjs';
import { onCleanUp } from '../support/site.mjs';
import { which } from '../support/tools.mjs';
import { blocks, configOf, edit, filesOf, startSample } from './samples.mjs';

/** The status with which the web server answers a request that it keeps for PHP. */
const NOT_KOA = 410;

/** Starts the page's app, with a last middleware that tells what Koa knows of the request. */
function startApp(version) {
  const files = filesOf('going-live');
  const echo = '.use((ctx) => (ctx.body = `Koa serves ${ctx.href} to ${ctx.ip}`))';
  const app = edit(files['koa-server.mjs'], '.use(router.routes())', (routes) => routes + echo);
  return startSample('koa-server.mjs', {
    files: { ...files, 'koa-server.mjs': app },
    config: configOf(version),
    // Nobody signs in, so the pool never connects.
    env: { DATABASE_URL: 'mysql://localhost/shop' },
  });
}

/** Checks and starts a site that has the page's location, and the one for socket.io. */
async function startNginx(upstream) {
  const [folder, port] = [scratchFolder(), await freePort()];
  const samples = blocks('going-live', 'nginx')[0] + blocks('sharing', 'nginx')[0];
  const locations = edit(samples, /http:\/\/127\.0\.0\.1:300[01]/g, upstream);
  const temps = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];
  writeFileSync(
    join(folder, 'conf'),
    `daemon off; master_process off; pid pid; user ${userInfo().username}; events {}
    http {
      access_log off; ${temps.map((name) => `${name}_temp_path ${name};`).join(' ')}
      server {
        listen 127.0.0.1:${port};
        ${locations}
        location / { return ${NOT_KOA}; }
        location ~ \\.php(/|$) { return ${NOT_KOA}; }
      }
    }`,
  );

  const args = ['-p', folder, '-c', 'conf', '-e', 'errors'];
  const { status, stderr } = spawnSync(which('nginx'), [...args, '-t'], { encoding: 'utf8' });
  expect(status, stderr).to.equal(0);
  const nginx = launch(which('nginx'), args);
  onCleanUp(() => stop(nginx));
  const url = `http://127.0.0.1:${port}`;
  await eventually(() => fetch(url));
  return url;
}

/** Starts Debian's Apache with the page's lines. */
async function startApache(upstream) {
  const [folder, port] = [scratchFolder(), await freePort()];
  const modules = join(dirname(which('apache2')), '../lib/apache2/modules');
  const names = ['mpm_event', 'authz_core', 'alias', 'headers', 'proxy', 'proxy_http'];
  writeFileSync(
    join(folder, 'conf'),
    `${names.map((name) => `LoadModule ${name}_module ${modules}/mod_${name}.so`).join('\n')}
    ServerName localhost
    Listen 127.0.0.1:${port}
    PidFile pid
    ErrorLog errors
    DefaultRuntimeDir .
    User nobody
    Group nogroup
    <VirtualHost *>
      ${edit(blocks('going-live', 'apache')[0], /http:\/\/127\.0\.0\.1:3000/g, upstream)}
      Redirect ${NOT_KOA} /
    </VirtualHost>`,
  );
  const apache = launch(which('apache2'), ['-X', '-d', folder, '-f', 'conf']);
  onCleanUp(() => stop(apache));
  const url = `http://127.0.0.1:${port}`;
  await eventually(() => fetch(url));
  return url;
}

async function expectPortedPaths(url) {
  const request = supertest(url);
  const served = (path) => `Koa serves ${url}${path} to 127.0.0.1`;
  for (const prefix of ['', '/index.php']) {
    await request.get(`${prefix}/account`).expect('Location', '/login');
    for (const path of ['/cart', '/account/orders?page=2', '/cart/a%20b', '/cart/a%3Fb']) {
      await request.get(prefix + path).expect(served(path));
    }
  }
  const forged = {
    'X-Forwarded-For': '192.0.2.1',
    'X-Forwarded-Host': 'other.example',
    'X-Forwarded-Proto': 'https',
  };
  await request.get('/cart').set(forged).expect(served('/cart'));
  for (const path of ['/', '/login', '/accounts', '/index.php', '/index.php/login']) {
    await request.get(path).expect(NOT_KOA);
  }
}

describe('the page on going live', () => {
  for (const version of [3, 4]) {
    it(`has an app that shares version ${version}'s files, and stops cleanly`, async () => {
      const app = await startApp(version);
      const { headers } = await app.request.get('/account').expect('Location', '/login');
      expect(await app.recordOf(headers['set-cookie'][0])).to.include('__ci_last_regenerate|i:');
      app.child.kill('SIGTERM');
      expect(await once(app.child, 'exit')).to.deep.equal([0, null]);
    });
  }

  const systemdAnalyze = which('systemd-analyze');
  (systemdAnalyze ? it : it.skip)('has a unit that systemd accepts', () => {
    const file = join(scratchFolder(), 'shop-koa.service');
    // systemd wants the program to exist, and this machine's Node may be elsewhere.
    const unit = blocks('going-live', 'systemd')[0].replace('/usr/bin/node', process.execPath);
    writeFileSync(file, unit);
    const { status, stderr } = spawnSync(systemdAnalyze, ['verify', file], { encoding: 'utf8' });
    expect(status, stderr).to.equal(0);
    expect(stderr).to.not.include('shop-koa');
  });
});

describeWith(['nginx'], 'nginx in the docs', () => {
  it('sends only the ported paths to Koa, with headers that it can trust', async () => {
    const url = await startNginx((await startApp(4)).url);
    await expectPortedPaths(url);
    await supertest(url)
      .get('/socket.io/')
      .expect(/^Koa serves/);
  });
});

describeWith(['apache'], 'Apache in the docs', () => {
  it('sends only the ported paths to Koa, with headers that it can trust', async () => {
    await expectPortedPaths(await startApache((await startApp(4)).url));
  });
});

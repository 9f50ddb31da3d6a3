import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { dirname, join } from 'node:path';
import { expect } from 'chai';
import supertest from 'supertest';
import { describeWith } from '../support/machine.mjs';
import { eventually, freePort, launch, scratchFolder, stop } from '../support/servers.mjs';
import { onCleanUp } from '../support/site.mjs';
import { which } from '../support/tools.mjs';
import { blocks, edit, filesOf, startSample } from './samples.mjs';

const PRIVATE_FILES = ['other.php', '.env', 'application/logs/today.log'];

function startApp(version) {
  const config = blocks('going-live', 'ts').find((code) => code.includes(`'ci${version}'`));
  return startSample('koa-server.mjs', { files: filesOf('going-live'), config });
}

/** Checks and starts the page's server block, with the location for socket.io, but no php-fpm. */
async function startNginx(upstream) {
  const [folder, port] = [scratchFolder(), await freePort()];
  let block = blocks('going-live', 'nginx')[0];
  block = edit(block, /\}\n$/, () => `${blocks('sharing', 'nginx')[0]}}`);
  block = edit(block, 'listen 80', `listen 127.0.0.1:${port}`);
  block = edit(block, '/var/www/shop/public', `${folder}/public`);
  block = edit(block, /http:\/\/127\.0\.0\.1:300[01]/g, upstream);
  block = edit(block, '/run/php/', `${folder}/`);
  const temps = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];
  const files = {
    conf: `daemon off; master_process off; pid pid; user ${userInfo().username}; events {}
      http { access_log off; ${temps.map((name) => `${name}_temp_path ${name};`).join(' ')} ${block} }`,
    fastcgi_params: '',
    ...Object.fromEntries(['style.css', ...PRIVATE_FILES].map((name) => [`public/${name}`, name])),
  };
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text);
  }

  const args = ['-p', folder, '-c', 'conf', '-e', 'errors'];
  const { status, stderr } = spawnSync(which('nginx'), [...args, '-t'], { encoding: 'utf8' });
  expect(status, stderr).to.equal(0);
  const nginx = launch(which('nginx'), args);
  onCleanUp(() => stop(nginx));
  const url = `http://127.0.0.1:${port}`;
  await eventually(() => fetch(url));
  return url;
}

describe('the page on going live', () => {
  for (const version of [3, 4]) {
    it(`has an app that shares version ${version}'s files, and stops cleanly`, async () => {
      const app = await startApp(version);
      const { headers } = await app.request.get('/account').expect(`Koa serves ${app.url}/account`);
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

describeWith(['nginx'], 'the nginx config in the docs', () => {
  it('sends the ported paths to Koa, with or without index.php, and hides private files', async () => {
    const url = await startNginx((await startApp(4)).url);
    const request = supertest(url);
    for (const path of ['/account', '/account/orders?page=2', '/cart/a%20b', '/cart/a%3Fb']) {
      await request.get(path).expect(`Koa serves ${url}${path}`);
      await request.get(`/index.php${path}`).expect(`Koa serves ${url}${path}`);
    }
    const forged = { 'X-Forwarded-Host': 'other.example', 'X-Forwarded-Proto': 'https' };
    await request.get('/cart').set(forged).expect(`Koa serves ${url}/cart`);
    await request.get('/socket.io/').expect(/^Koa serves/);

    // No php-fpm is running, so a 502 shows that the request was meant for it.
    for (const path of ['/', '/login', '/accounts', '/index.php', '/index.php/login']) {
      await request.get(path).expect(502);
    }
    await request.get('/style.css').expect(200, 'style.css');
    for (const name of PRIVATE_FILES) await request.get(`/${name}`).expect(404);
  });
});

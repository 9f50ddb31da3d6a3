// A write has Node's thread pool close the file that it replaces.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { eventually, scratchFolder } from '../support/servers.mjs';
import { onCleanUp, set } from '../support/site.mjs';
import { FILES, forEachDriver } from '../support/stores.mjs';

const DESCRIPTORS = '/proc/self/fd';

function countOpenSessionFiles(folder) {
  const targets = fs.readdirSync(DESCRIPTORS).map((fd) => readLink(join(DESCRIPTORS, fd)));
  return targets.filter((target) => target.startsWith(join(folder, 'ci_session.'))).length;
}

/** The thread pool may close a descriptor at any moment. */
function readLink(link) {
  try {
    return fs.readlinkSync(link);
  } catch {
    return '';
  }
}

/** Has every thread of the pool wait to open a named pipe, until the returned function is called. */
function blockThreadPool() {
  const pipe = join(scratchFolder(), 'pipe');
  execFileSync('mkfifo', [pipe]);
  const length = Number(process.env.UV_THREADPOOL_SIZE ?? 4);
  const opening = Array.from({ length }, () => fs.promises.open(pipe, 'r'));
  let unblocking;
  const unblock = async () => {
    const writer = fs.openSync(pipe, 'r+');
    for (const file of await Promise.all(opening)) await file.close();
    fs.closeSync(writer);
  };
  return () => (unblocking ??= unblock());
}

forEachDriver('replaced session files', [FILES], (open) => {
  it('hold up no write and stay few while the thread pool is busy, and are all closed', async function () {
    if (!fs.existsSync(DESCRIPTORS)) this.skip();
    const site = await open();
    const { folder } = site.storage;
    const browser = await site.signIn();
    const unblock = blockThreadPool();
    onCleanUp(unblock);
    for (let n = 1; n <= 100; n++) await browser.visit(set('n', n));
    expect(await browser.get('n')).to.equal(100);
    expect(countOpenSessionFiles(folder)).to.be.within(1, 64);
    await unblock();
    await eventually(() => expect(countOpenSessionFiles(folder)).to.equal(0));
    expect(site.errors).to.deep.equal([]);
  });
});

// A hosted Redis that is about to move tells its clients, and ioredis 6.2 then pauses their writes.
import { once } from 'node:events';
import net from 'node:net';
import { setTimeout as pause } from 'node:timers/promises';
import { expect } from 'chai';
import { describeWith, server } from '../support/machine.mjs';
import { gate, onCleanUp, set, startSite, times } from '../support/site.mjs';
import { uniqueName } from '../support/stores.mjs';

/** An address of the real server. A connection to it is passed on once `isOpen` has resolved. */
async function startAddress(isOpen) {
  const { port } = await server('redis');
  const clients = [];
  const listener = net.createServer(async (client) => {
    clients.push(client.on('error', () => {}));
    await isOpen;
    client.pipe(net.connect(port, '127.0.0.1').on('error', () => {})).pipe(client);
  });
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  onCleanUp(() => (listener.close(), clients.forEach((client) => client.destroy())));
  return { listener, clients, host: `127.0.0.1:${listener.address().port}` };
}

/** Signs six users in, and then starts a handoff that lasts until `finish()` is called. */
async function duringHandoff(settings) {
  const finished = gate();
  const [before, after] = [await startAddress(), await startAddress(finished)];
  const redis = { url: `redis://${before.host}`, keyPrefix: `${uniqueName()}:` };
  const site = await startSite({ sess_driver: 'redis', redis, ...settings });
  const users = await times(6, (i) => site.signIn({ user: i }));
  const writes = await times(6, (i) => users[i].copy().begin());
  const moving = `>4\r\n+MOVING\r\n:1\r\n:15\r\n+${after.host}\r\n`;
  before.clients[0].write(moving);
  await once(after.listener, 'connection');
  return { site, users, writes, finish: finished.open };
}

describeWith(['redis'], 'a handoff of the connection to Redis', () => {
  const CI3 = { ci_version: 3, sess_format: 'ci3', sess_id_length: 32 };
  for (const [format, settings] of Object.entries({ native: {}, ci3: CI3 })) {
    it(`only delays reads and writes in the ${format} format`, async () => {
      const { site, users, writes, finish } = await duringHandoff(settings);
      const reading = times(6, (i) => users[i].request((session) => session.userdata('user')));
      const writing = times(6, (i) => writes[i].finish(set('a', i)));
      await pause(60).then(finish);
      expect((await reading).map(({ result }) => result)).to.deep.equal([0, 1, 2, 3, 4, 5]);
      await writing;
      expect(await times(6, (i) => users[i].get('a'))).to.deep.equal([0, 1, 2, 3, 4, 5]);
      expect(site.errors).to.deep.equal([]);
    });
  }

  it('gives a 503 if it outlasts sess_store_timeout, and the write is not made later', async () => {
    const { users, writes, finish } = await duringHandoff({ sess_store_timeout: 0.5 });
    expect((await writes[0].finish(set('a', 1))).status).to.equal(503);
    finish();
    expect(await users[0].get('a')).to.equal(false);
  });
});

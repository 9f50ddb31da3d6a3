// Counts an app's round trips to its store, with a relay between the two.
import { once } from 'node:events';
import net from 'node:net';
import { setTimeout as pause } from 'node:timers/promises';
import { startApp, stores } from './rig.mjs';
import { median } from './statistics.mjs';

const HOST = '127.0.0.1';

/** A trip starts when a client sends after the server has replied, so a pipeline is one trip. */
async function startRelay(storeUrl, onTrip) {
  const url = new URL(storeUrl);
  const port = Number(url.port);
  const listener = net.createServer({ noDelay: true }, (client) => {
    const server = net.connect({ host: HOST, port, noDelay: true });
    let isAnswered = true;
    client.on('data', () => {
      if (isAnswered) onTrip();
      isAnswered = false;
    });
    server.on('data', () => (isAnswered = true));
    client.on('error', () => server.destroy()).pipe(server);
    server.on('error', () => client.destroy()).pipe(client);
  });
  await once(listener.listen(0, HOST), 'listening');
  url.port = listener.address().port;
  return { url: url.href, close: () => listener.close() };
}

/** The trips of one write on an idle app. The median leaves out connecting and preparing. */
export async function countTrips(name, settings) {
  let trips = 0;
  const relays = [];
  const relayed = {};
  for (const store of ['database', 'postgres', 'redis']) {
    const relay = await startRelay(stores[store], () => trips++);
    relays.push(relay);
    relayed[store] = relay.url;
  }
  const app = await startApp(name, { ...settings, ...relayed });
  const cookie = await app.signInOne();
  const counts = [];
  for (let i = 0; i < 15; i++) {
    trips = 0;
    await app.visit('/write', cookie);
    // A trip that is made after the response counts too.
    await pause(10);
    counts.push(trips);
  }
  await app.stop();
  for (const relay of relays) relay.close();
  return median(counts);
}

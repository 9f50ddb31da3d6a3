// A NAT or load balancer on loopback, in front of a real server.
import { once } from 'node:events';
import net from 'node:net';
import { onCleanUp } from './site.mjs';

const HOST = '127.0.0.1';

/** Passes connections on to `relay.target`, a port that a test may change. */
export async function startRelay(target) {
  const links = new Set();
  let replyToLose;
  const listener = net.createServer({ noDelay: true }, (client) => {
    const server = net.connect({ port: relay.target, host: HOST, noDelay: true });
    const link = { client, isForgotten: false, beforeReset: undefined };
    links.add(link);
    client.on('data', (data) => {
      if (link.isForgotten) return reset(client);
      if (replyToLose && data.includes(replyToLose.text)) {
        link.beforeReset = replyToLose.meanwhile;
        replyToLose = undefined;
      }
      server.write(data);
    });
    server.on('data', async (data) => {
      if (!link.beforeReset) return client.write(data);
      await link.beforeReset();
      reset(client);
    });
    client.on('error', () => {}).on('close', () => (links.delete(link), server.destroy()));
    server.on('error', () => {}).on('close', () => client.end());
  });
  const reset = (client) => {
    relay.resets++;
    client.resetAndDestroy();
  };
  await once(listener.listen(0, HOST), 'listening');
  onCleanUp(() => {
    listener.close();
    for (const { client } of links) client.destroy();
  });
  const relay = {
    target: Number(target),
    port: listener.address().port,
    resets: 0,
    /** The ports from which clients are connected. */
    clientPorts: () => [...links].map(({ client }) => client.remotePort),
    /** Each connection that is open now will be reset at its next use. */
    forget() {
      for (const link of links) link.isForgotten = true;
    },
    /** The next command that holds `text` reaches the server, and a reset replaces its reply. */
    loseReplyTo(text, meanwhile = () => {}) {
      replyToLose = { text, meanwhile };
    },
  };
  return relay;
}

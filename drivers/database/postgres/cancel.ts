import { connect, type NetConnectOpts } from 'node:net';
import type { PoolClient } from 'pg';
import { socketOf } from './pool';

/** The number that marks a CancelRequest in PostgreSQL's protocol. */
const CANCEL_REQUEST = 80877102;

/** What the server told a connection as it opened, and where that is. pg's types lack these. */
export interface Backend {
  processID: number;
  secretKey: number;
  host: string;
  port: number;
}

/**
 * Asks the server to stop the statement that `connection` is running. The request goes over a
 * socket of its own, has no answer, and is passed on by PgBouncer. pg has no public call for it.
 * Resolves when the server has taken the request, or could not be reached within `timeout` ms.
 */
export function cancelStatement(connection: PoolClient, timeout: number): Promise<void> {
  const address = addressOf(connection);
  if (!address) return Promise.resolve();
  const { processID, secretKey } = connection as unknown as Backend;
  const request = Buffer.alloc(16);
  for (const [i, field] of [request.length, CANCEL_REQUEST, processID, secretKey].entries()) {
    request.writeInt32BE(field, i * 4);
  }
  return new Promise((resolve) => {
    const socket = connect(address).unref();
    socket.setTimeout(timeout, () => socket.destroy());
    socket.on('error', () => {}).on('close', () => resolve());
    // The server closes the socket. PgBouncer may drop a request whose sender has closed it first.
    socket.resume().write(request);
  });
}

/** The address of the very server that has the connection, since a host name may have several. */
function addressOf(connection: PoolClient): NetConnectOpts | undefined {
  const socket = socketOf(connection);
  if (!socket || socket.destroyed) return undefined;
  const { host, port } = connection as unknown as Backend;
  if (socket.remoteAddress && socket.remotePort)
    return { host: socket.remoteAddress, port: socket.remotePort };
  return host.startsWith('/') ? { path: `${host}/.s.PGSQL.${port}` } : undefined;
}

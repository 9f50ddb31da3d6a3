import type { Pool, PoolOptions } from 'mysql2';

const pools = new WeakSet<Pool>();

/** Whether `allowPlainText()` has been called for this pool. */
export function allowsPlainText(pool: Pool): boolean {
  return pools.has(pool);
}

/**
 * Gives a pool the meaning of `ssl-mode=PREFERRED`, which mysql2 lacks. Each new connection tries
 * TLS, and is made again without it only if the server says that it has none.
 */
export function allowPlainText(pool: Pool, config: PoolOptions): void {
  pools.add(pool);
  const { ssl } = config;
  const getConnection = pool.getConnection.bind(pool);
  pool.getConnection = (callback) => {
    getConnection((failure, connection) => {
      if (failure?.code !== 'HANDSHAKE_NO_SSL_SUPPORT') {
        callback(failure, connection);
        return;
      }
      // The pool copies `config` within this call, so no other connection goes without TLS.
      config.ssl = undefined;
      getConnection(callback);
      config.ssl = ssl;
    });
  };
}

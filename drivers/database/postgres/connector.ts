import type { ClientConfig, PoolConfig } from 'pg';
import { configError } from '../../../lib/model/errors';
import { enforceAuthRules, readAuthRules, type AuthRules, type Protocol } from './authentication';
import { SecuritySettings } from './security-settings';
import { readTls, type Tls } from './tls';

/*
 * Makes the connections of our own pool. pg cannot go on without TLS as `sslmode=prefer` does, so:
 * 1. Each new connection tries TLS.
 * 2. If that fails in a way that allows plain text, the pool is told of the failure as usual.
 * 3. Within that very call, the pool gives the free place to a new connection, for a waiting request
 *    or for the one that failed. Only that connection goes without TLS.
 */

type Pg = typeof import('pg');
type ClientClass = new (config?: ClientConfig) => InnerClient;

/** What we use of pg's `Client`. Its own types lack the inner parts. */
interface InnerClient {
  host: string;
  ssl: unknown;
  /** Those of pg-native have none. */
  connection?: Protocol;
  connectionParameters: object;
  connect(callback: (failure: Error | null) => void): void;
}

export class Connector {
  /** The options that the pool must be given. */
  readonly poolOptions: PoolConfig;
  /** The failure of step 2. It is set only during step 3. */
  fallingBackFrom: Error | undefined;

  constructor(pg: Pg, url: string, options: Record<string, unknown>) {
    const Base = (options.Client ?? pg.Client) as ClientClass;
    const settings = new SecuritySettings(url, options);
    const rules = readAuthRules(settings);
    const { user, ...target } = targetIn(options);
    // pg takes the name of the database from the user's, if nothing else names it.
    const connectionString = settings.url + (user ? `&user=${encodeURIComponent(user)}` : '');
    const sample = createSample(Base, { ...options, connectionString });
    if (rules && !sample.connection) {
      throw configError(`With pg-native, the database driver cannot follow ${rules.source}.`);
    }
    const tls = readTls(settings, {
      host: target.host ?? sample.host,
      sslOption: options.ssl,
      // A stream of the app's own is a tunnel, such as that of Cloud SQL's connector.
      sslDefault: pg.defaults.ssl || (options.stream ? false : undefined),
      canBindChannel: 'enableChannelBinding' in sample,
    });
    this.poolOptions = {
      connectionString,
      ssl: tls.ssl,
      sslnegotiation: tls.sslnegotiation,
      ...(rules?.bindsChannel && { enableChannelBinding: true }),
      Client: clientClass(Base, this, { tls, rules, target }),
    } as unknown as PoolConfig;
  }
}

interface Target {
  user?: string;
  password?: unknown;
  host?: string;
  port?: number;
  database?: string;
}

/** The options that replace a part of the URL, as in mysql2. pg itself would drop them. */
function targetIn(options: Record<string, unknown>): Target {
  const target: Record<string, unknown> = {};
  for (const name of ['user', 'password', 'host', 'database']) {
    const value = options[name];
    const isPasswordFunction = name === 'password' && typeof value === 'function';
    if (value) target[name] = isPasswordFunction ? value : `${value as string | number}`;
  }
  if (options.port) target.port = Number(options.port);
  return target;
}

/** A pool reads its options only as it connects. A client reads them at once, and stays closed. */
function createSample(Base: ClientClass, options: ClientConfig): InnerClient {
  try {
    return new Base({ ...options, ssl: false, sslnegotiation: 'postgres' });
  } catch (error) {
    throw configError(`pg refuses the database setting: ${(error as Error).message}.`);
  }
}

function clientClass(
  Base: ClientClass,
  connector: Connector,
  { tls, rules, target }: { tls: Tls; rules: AuthRules | undefined; target: Target },
): ClientClass {
  return class extends Base {
    constructor(config?: ClientConfig) {
      super(connector.fallingBackFrom ? { ...config, ssl: false } : config);
      Object.assign(this, target);
      Object.assign(this.connectionParameters, target);
      if (rules) enforceAuthRules(this.connection!, rules);
    }

    override connect(callback: (failure: Error | null) => void): void {
      super.connect((failure) => {
        if (failure && this.ssl && tls.allowsPlainText(failure))
          connector.fallingBackFrom = failure;
        try {
          callback(failure);
        } finally {
          connector.fallingBackFrom = undefined;
        }
      });
    }
  };
}

import { createSecureContext, type ConnectionOptions } from 'node:tls';
import { configError, SessionError, warnOnce } from '../../../lib/model/errors';
import type { Name, SecuritySettings } from './security-settings';

/*
 * `sslmode` means here what it means to psql and PHP. Left to itself, pg 8 takes `prefer`, `require`
 * and `verify-ca` for `verify-full`, and so refuses the URLs that many hosted services give out.
 * Where the URL has no `sslmode` and pg would verify the server, we verify it too.
 */

/** `no-verify` is pg's own name for `require`. */
const SSL_MODES = [
  'disable',
  'allow',
  'prefer',
  'require',
  'no-verify',
  'verify-ca',
  'verify-full',
] as const;
const VERSIONS = ['TLSv1', 'TLSv1.1', 'TLSv1.2', 'TLSv1.3'] as const;

/** 'on' is pg's `ssl: true`, which leaves it to Node to verify the server. */
type Mode = (typeof SSL_MODES)[number] | 'on';

const STRICTEST_FIRST: Mode[] = [
  'verify-full',
  'verify-ca',
  'on',
  'require',
  'no-verify',
  'prefer',
  'allow',
];

export interface Tls {
  /** The value for pg's `ssl` option. */
  ssl: ConnectionOptions | false;
  sslnegotiation: 'postgres' | 'direct';
  /** Whether a connection that failed with this error may be made again without TLS. */
  allowsPlainText(failure: Error): boolean;
}

/** What is known of the connection, apart from its security settings. */
export interface Route {
  host: string;
  /** The `ssl` option beside the URL. */
  sslOption: unknown;
  /** The `ssl` that applies if nothing else is said. Undefined means `sslmode=prefer`. */
  sslDefault: unknown;
  /** Whether this release of pg has channel binding, which came in 8.14. */
  canBindChannel: boolean;
}

export function readTls(settings: SecuritySettings, route: Route): Tls {
  settings.oneOf('gssencmode', ['disable', 'prefer']);
  const plain: Tls = { ssl: false, sslnegotiation: 'postgres', allowsPlainText: () => false };
  const { mode, option } = chooseMode(settings, route);
  // The server has no TLS on a Unix socket, and psql asks for none there.
  if (route.host.startsWith('/')) {
    settings.refuse('requirepeer');
    return plain;
  }
  const raised = raiseMode(mode, settings, route);
  if (raised === 'disable') return plain;

  const context = readContext(settings, option);
  const isOptional = raised === 'allow' || raised === 'prefer';
  const hasContext = Object.keys(context).length > 0;
  // Without `host`, an older pg has Node compare the certificate of an IP address with "localhost".
  const ssl = withChecks(raised, { host: route.host, ...option, ...context });
  return {
    ssl,
    sslnegotiation: settings.oneOf('sslnegotiation', ['postgres', 'direct']) ?? 'postgres',
    // Unlike psql, we never drop a certificate or a lowest version because the server fails on it.
    allowsPlainText: (failure) =>
      isOptional && (isTlsNotOffered(failure) || (!hasContext && isTlsRefused(failure))),
  };
}

/** Combines `sslmode` with `ssl`, which may be in the URL and beside it, and may be a mode too. */
function chooseMode(
  settings: SecuritySettings,
  { sslOption, sslDefault }: Route,
): { mode: Mode; option?: ConnectionOptions } {
  const sslmode = settings.written('sslmode') && settings.oneOf('sslmode', SSL_MODES);
  const urlMode = modeOfSsl(settings.inUrl('ssl'));
  const hasFiles = (['sslrootcert', 'sslcert', 'sslkey'] as const).some((name) =>
    settings.written(name),
  );
  const filesMode = acceptsAnyServer(settings) ? 'require' : 'on';
  const fromUrl = [sslmode, urlMode, !sslmode && hasFiles && filesMode];
  const isUnsaid = !fromUrl.some(Boolean) && !modeOfSsl(sslOption);
  const fromVariables = isUnsaid ? modeOfVariables(settings) : undefined;
  const given = isUnsaid && !fromVariables ? sslDefault : sslOption;
  const givenMode = modeOfSsl(given);
  const modes = [...fromUrl, fromVariables, givenMode];
  const mode = STRICTEST_FIRST.find((known) => modes.includes(known));
  if (!mode) return { mode: modes.includes('disable') ? 'disable' : 'prefer' };

  if (modes.includes('disable')) {
    if (sslmode) {
      throw configError(
        `The database setting has both ssl and sslmode=${sslmode}. Remove one of them.`,
      );
    }
    const message = 'The database setting turns TLS both on and off, so TLS is used. Correct ssl.';
    warnOnce(settings, 'SESSION_DATABASE_TLS', message);
  }
  if (givenMode !== 'on') return { mode };
  const object = (typeof given === 'object' ? given : {}) as ConnectionOptions;
  // pg hides the key from a spread, if the app has given the same object to a pool of its own.
  const option = { ...object, key: object.key };
  if (fromUrl.includes('on')) delete option.rejectUnauthorized;
  return { mode, option };
}

function modeOfSsl(ssl: unknown): Mode | undefined {
  if (ssl === undefined || ssl === null || ssl === '') return undefined;
  if (typeof ssl === 'object') return 'on';
  const word = (ssl as string | number | boolean).toString().toLowerCase();
  if (/^(true|on|yes|1)$/.test(word)) return 'on';
  if (/^(false|off|no|0)$/.test(word)) return 'disable';
  const mode = SSL_MODES.find((known) => known === word);
  if (mode) return mode;
  throw configError(
    "In the database setting, ssl must be true, false, an object of Node's TLS options, or one " +
      `of ${SSL_MODES.join(', ')}.`,
  );
}

function modeOfVariables(settings: SecuritySettings): Mode | undefined {
  const mode = settings.oneOf('sslmode', SSL_MODES);
  const isVerifiedByPg = mode === 'prefer' || mode === 'require' || mode === 'verify-ca';
  if (isVerifiedByPg && !settings.get('sslrootcert')) return 'on';
  return mode ?? (settings.get('sslnegotiation') === 'direct' ? 'on' : undefined);
}

/** Applies the other settings that make TLS compulsory, or ask to verify the server. */
function raiseMode(mode: Mode, settings: SecuritySettings, { canBindChannel }: Route): Mode {
  const demands = [
    ['requiressl', '1', 'require'],
    ['sslnegotiation', 'direct', 'require'],
    ['channel_binding', 'require', canBindChannel ? 'require' : 'verify-full'],
    ['sslaccept', 'strict', 'verify-full'],
    ['sslrootcert', 'system', 'verify-full'],
  ] as const;
  const modes = [mode];
  for (const [name, value, demanded] of demands) {
    if (settings.get(name)?.toLowerCase() !== value) continue;
    if (mode === 'disable') {
      throw configError(
        `${settings.label(name)}=${value} needs TLS, which sslmode, ssl or PGSSLMODE turns off. ` +
          'Remove one of them.',
      );
    }
    modes.push(demanded);
  }
  return STRICTEST_FIRST.find((known) => modes.includes(known)) ?? mode;
}

/** The certificates, keys and limits. The `ssl` option gives way to the URL, but not to a variable. */
function readContext(
  settings: SecuritySettings,
  option: ConnectionOptions = {},
): ConnectionOptions {
  const context: Record<string, unknown> = {};
  const add = (key: keyof ConnectionOptions, name: Name, read: (name: Name) => unknown): void => {
    if (settings.written(name) || (settings.get(name) && !option[key])) context[key] = read(name);
  };
  const file = (name: Name): unknown => settings.file(name);
  const version = (name: Name): unknown => settings.oneOf(name, VERSIONS);

  settings.refuse('sslcrldir');
  // In Prisma's URLs, sslcert comes without a key and names the server's authority.
  const isCertAuthority = settings.written('sslcert') && !settings.get('sslkey') && !option.key;
  if (!acceptsAnyServer(settings) && isCertAuthority && !option.ca) add('ca', 'sslcert', file);
  if (settings.get('sslrootcert') !== 'system') add('ca', 'sslrootcert', file);
  add('crl', 'sslcrl', file);
  add('minVersion', 'ssl_min_protocol_version', version);
  add('maxVersion', 'ssl_max_protocol_version', version);
  if (settings.oneOf('sslcertmode', ['allow', 'disable']) !== 'disable') {
    if (!isCertAuthority) add('cert', 'sslcert', file);
    add('key', 'sslkey', file);
    add('pfx', 'sslidentity', file);
    add('passphrase', 'sslpassword', (name) => settings.get(name));
  }
  try {
    createSecureContext({ ...option, ...context });
  } catch (error) {
    const { code = 'no code' } = error as NodeJS.ErrnoException;
    throw configError(
      `Node cannot use the database's TLS settings (${code}). Check sslpassword, the ssl option, ` +
        'and the files that sslcert, sslkey, sslidentity and sslcrl name.',
    );
  }
  return context;
}

function acceptsAnyServer(settings: SecuritySettings): boolean {
  const accept = settings.oneOf('sslaccept', ['strict', 'accept_invalid_certs']);
  return accept === 'accept_invalid_certs';
}

/** Adds what the mode verifies. */
function withChecks(mode: Mode, options: ConnectionOptions): ConnectionOptions {
  if (mode === 'verify-full') return { ...options, rejectUnauthorized: true };
  if (mode === 'verify-ca') {
    if (options.ca)
      return { checkServerIdentity: acceptAnyName, ...options, rejectUnauthorized: true };
    throw configError(
      'sslmode=verify-ca needs sslrootcert, since anyone can get a certificate from a public ' +
        'authority. Name the file of your own authority, or use sslmode=verify-full.',
    );
  }
  // An ssl option has pg's own meaning, which is to verify the server unless it says otherwise.
  if (mode === 'on') return options;
  const checksAuthority = options.ca !== undefined && mode !== 'no-verify';
  return { ...options, checkServerIdentity: acceptAnyName, rejectUnauthorized: checksAuthority };
}

function acceptAnyName(): undefined {
  return undefined;
}

function isTlsNotOffered({ message }: Error): boolean {
  return message.includes('does not support SSL');
}

/** Whether the handshake failed, or pg_hba.conf has no line that lets this user in with TLS. */
function isTlsRefused({ code = '', message }: NodeJS.ErrnoException): boolean {
  return /^(28000$|EPROTO$|ERR_SSL_)/.test(code) || message.includes('before secure TLS');
}

/** Adds advice to a failure to connect, where a TLS setting would fix it. */
export function explainTlsError(error: NodeJS.ErrnoException): Error {
  if (isTlsNotOffered(error)) {
    return new SessionError(
      'SESSION_STORE_UNAVAILABLE',
      'The database setting asks for TLS, and the server offers none. Turn TLS on in the server ' +
        'or, on a network that you trust, use sslmode=prefer.',
    );
  }
  if (!/CERT|^UNABLE_TO_/.test(error.code ?? '')) return error;
  return new SessionError(
    'SESSION_STORE_UNAVAILABLE',
    `TLS with the database failed (${error.code}). Check that the database setting has the host ` +
      "name in the server's certificate, and that sslrootcert names its authority.",
  );
}

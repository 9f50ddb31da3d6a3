import { readFileSync } from 'node:fs';
import type { ConnectionOptions } from 'node:tls';
import { configError, SessionError } from '../../../lib/model/errors';

/*
 * `sslmode` means here what it means to psql and PHP. Left to itself, pg 8 takes `prefer`, `require`
 * and `verify-ca` for `verify-full`, and so refuses the URLs that many hosted services give out.
 */

/** `no-verify` is pg's own name for `require`. */
const MODES = ['disable', 'allow', 'prefer', 'require', 'no-verify', 'verify-ca', 'verify-full'];
/** The URL's parameters that name a file, and the TLS option that takes each one's contents. */
const FILES = { sslrootcert: 'ca', sslcert: 'cert', sslkey: 'key' } as const;

export interface TlsSettings {
  /** The URL without the parameters that `ssl` now stands for. */
  url: string;
  /** The value for pg's `ssl` option. */
  ssl: ConnectionOptions | boolean | undefined;
  /** Whether to go on without TLS if the server offers none. */
  isOptional: boolean;
}

/** Reads the URL's TLS parameters. `option` is the `ssl` option that was given beside the URL. */
export function readTlsSettings(url: string, option: unknown): TlsSettings {
  const given = option as TlsSettings['ssl'];
  const [address = '', ...query] = url.split('?');
  const parameters = new URLSearchParams(query.join('?'));
  const mode = parameters.getAll('sslmode').at(-1);
  if (mode === undefined) return { url, ssl: given, isOptional: false };
  if (!MODES.includes(mode)) {
    throw configError(`sslmode in the database URL must be one of ${MODES.join(', ')}.`);
  }
  const isOptionAgainstMode = mode === 'disable' ? Boolean(given) : given === false;
  if (isOptionAgainstMode || parameters.has('ssl')) {
    throw configError(`The database setting has both ssl and sslmode=${mode}. Remove one of them.`);
  }

  const ssl = mode !== 'disable' && tlsOptions(mode, parameters, given);
  for (const name of ['sslmode', 'sslpassword', ...Object.keys(FILES)]) parameters.delete(name);
  const isOptional = (mode === 'allow' || mode === 'prefer') && !given;
  return { url: `${address}?${parameters.toString()}`, ssl, isOptional };
}

function tlsOptions(
  mode: string,
  parameters: URLSearchParams,
  given: TlsSettings['ssl'],
): ConnectionOptions {
  // pg hides the key from a spread, if the app has given the same object to a pool of its own.
  const options: ConnectionOptions = typeof given === 'object' ? { ...given, key: given?.key } : {};
  const usesSystemAuthorities = parameters.get('sslrootcert') === 'system';
  if (usesSystemAuthorities) parameters.delete('sslrootcert');
  for (const [parameter, name] of Object.entries(FILES)) {
    const path = parameters.get(parameter);
    if (path) options[name] = readFile(parameter, path);
  }
  options.passphrase ??= parameters.get('sslpassword') ?? undefined;

  if (mode === 'verify-full' || usesSystemAuthorities)
    return { ...options, rejectUnauthorized: true };
  if (mode === 'verify-ca') {
    if (options.ca)
      return { checkServerIdentity: acceptAnyName, ...options, rejectUnauthorized: true };
    throw configError(
      'sslmode=verify-ca needs sslrootcert, since anyone can get a certificate from a public ' +
        'authority. Name the file of your own authority, or use sslmode=verify-full.',
    );
  }
  // An ssl option has pg's own meaning, which is to verify the server unless it says otherwise.
  if (given) return options;
  const checksAuthority = options.ca !== undefined && mode !== 'no-verify';
  return { ...options, checkServerIdentity: acceptAnyName, rejectUnauthorized: checksAuthority };
}

function acceptAnyName(): undefined {
  return undefined;
}

function readFile(parameter: string, path: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    throw configError(
      `The file that ${parameter} names in the database URL cannot be read (${code}).`,
    );
  }
}

export function isTlsNotOffered({ message }: Error): boolean {
  return message.includes('does not support SSL');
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

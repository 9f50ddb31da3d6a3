import { readFileSync } from 'node:fs';
import type { SecureVersion } from 'node:tls';
import { configError } from '../../../lib/model/errors';
import { isMap } from '../../../lib/model/values';

// What each TLS setting of other MySQL clients means. mysql2 knows only `ssl`, and drops the rest.

/** MySQL's own modes, from the weakest to the strictest. */
export const MODES = ['DISABLED', 'PREFERRED', 'REQUIRED', 'VERIFY_CA', 'VERIFY_IDENTITY'] as const;

export type Mode = (typeof MODES)[number];

/** What one setting asks for. */
export interface TlsRequest {
  mode?: Mode;
  /** Asks for TLS, and leaves it to other settings to say how strict. */
  turnsOn?: true;
  /** Says outright that any certificate will do. */
  skipsVerification?: true;
  /** mysql2's own `ssl` option: an object, or the name of a profile. */
  ssl?: Record<string, unknown> | string;
  /** Certificates, keys and limits, under the names that Node gives them. */
  context?: Record<string, unknown>;
}

type Reader = (value: unknown, name: string) => TlsRequest;

const UNVERIFIED: TlsRequest = { mode: 'REQUIRED', skipsVerification: true };
const TLS_VERSIONS: SecureVersion[] = ['TLSv1', 'TLSv1.1', 'TLSv1.2', 'TLSv1.3'];

const MODE_WORDS = bySpelling<TlsRequest>([
  ['disabled disable none false off no 0', { mode: 'DISABLED' }],
  ['preferred prefer allow', { mode: 'PREFERRED' }],
  ['required require', { mode: 'REQUIRED' }],
  ['skip-verify no-verify trust', UNVERIFIED],
  ['verify-ca', { mode: 'VERIFY_CA' }],
  ['verify-identity verify-full', { mode: 'VERIFY_IDENTITY' }],
  ['true on yes 1', { turnsOn: true }],
]);

const ACCEPT_WORDS = bySpelling<TlsRequest>([
  ['strict', { mode: 'VERIFY_IDENTITY' }],
  ['accept-invalid-certs', UNVERIFIED],
]);

const READERS = bySpelling<Reader>([
  ['ssl tls', readSsl],
  ['ssl-mode tls-mode', readMode],
  ['ssl-accept', readAccept],
  ['use-ssl use-tls', flag({ mode: 'REQUIRED' }, { mode: 'DISABLED' })],
  ['require-ssl require-tls ssl-required', flag({ mode: 'REQUIRED' }, {})],
  ['encrypt', flag({ mode: 'REQUIRED' }, {})],
  ['ssl-disabled', flag({ mode: 'DISABLED' }, { mode: 'PREFERRED' })],
  [
    'verify-server-certificate ssl-verify-cert ssl-reject-unauthorized',
    flag({ mode: 'VERIFY_CA' }, { skipsVerification: true }),
  ],
  ['ssl-verify-server-cert', flag({ mode: 'VERIFY_IDENTITY' }, { skipsVerification: true })],
  ['ssl-verify-identity ssl-check-hostname', flag({ mode: 'VERIFY_IDENTITY' }, {})],
  ['trust-server-certificate', flag({ skipsVerification: true }, {})],
  ['ssl-ca ssl-root-cert tls-ca server-ssl-cert', readAuthority],
  ['ssl-cert tls-cert', file('cert')],
  ['ssl-key tls-key', file('key')],
  ['ssl-crl', file('crl')],
  ['ssl-identity', file('pfx')],
  ['ssl-password', (value) => ({ context: { passphrase: String(value) } })],
  ['ssl-cipher', (value) => ({ context: { ciphers: String(value) } })],
  ['tls-version tls-versions enabled-tls-protocols', readVersions],
]);

/** Whether a name is about TLS, even if it is one that we cannot follow. */
export function isTlsSetting(name: string): boolean {
  return READERS.has(normalized(name)) || /ssl|tls|certificate|truststore|keystore/i.test(name);
}

/** Throws for a name or a value that we cannot follow. No error repeats a value. */
export function readTlsSetting(name: string, value: unknown): TlsRequest {
  const read = READERS.get(normalized(name));
  if (read) return read(value, name);
  throw configError(
    `The database setting has the TLS option ${name}, which this driver cannot follow. Remove ` +
      "it, and use ssl-mode, ssl-ca, ssl-cert and ssl-key, or mysql2's ssl object.",
  );
}

/** Clients differ in case and punctuation: `ssl-mode`, `ssl_mode`, `sslMode`, `sslmode`. */
function normalized(word: unknown): string {
  return String(word)
    .toLowerCase()
    .replace(/[^a-z\d]/g, '');
}

function bySpelling<T>(rows: [spellings: string, meaning: T][]): Map<string, T> {
  const meanings = new Map<string, T>();
  for (const [spellings, meaning] of rows) {
    for (const spelling of spellings.split(' ')) meanings.set(normalized(spelling), meaning);
  }
  return meanings;
}

function readSsl(value: unknown, name: string): TlsRequest {
  if (value === 'Amazon RDS') return { ssl: value };
  if (typeof value === 'object') return { ssl: value as Record<string, unknown> };
  if (typeof value !== 'string' || !value.trimStart().startsWith('{')) return readMode(value, name);
  const ssl = parseJson(value);
  if (isMap(ssl)) return { ssl };
  throw valueError(name, 'valid JSON, like {"rejectUnauthorized":true}');
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    // The parser's own message quotes the text, which may hold a passphrase.
    return undefined;
  }
}

function readMode(value: unknown, name: string): TlsRequest {
  const request = MODE_WORDS.get(normalized(value));
  if (request) return request;
  throw valueError(name, `one of ${MODES.join(', ')}`);
}

function readAccept(value: unknown, name: string): TlsRequest {
  const request = ACCEPT_WORDS.get(normalized(value));
  if (request) return request;
  throw valueError(name, 'strict or accept_invalid_certs');
}

function flag(ifTrue: TlsRequest, ifFalse: TlsRequest): Reader {
  return (value, name) => {
    if (/^(true|on|yes|1)$/.test(normalized(value))) return ifTrue;
    if (/^(false|off|no|0)$/.test(normalized(value))) return ifFalse;
    throw valueError(name, 'true or false');
  };
}

function readAuthority(value: unknown, name: string): TlsRequest {
  // 'system' means the authorities that the machine trusts, as in PostgreSQL's URLs.
  if (value === 'system') return { mode: 'VERIFY_IDENTITY' };
  return { context: { ca: contentsOf(value, name) } };
}

function file(option: string): Reader {
  return (value, name) => ({ context: { [option]: contentsOf(value, name) } });
}

/** A setting either names a file, or holds what would be in it. */
function contentsOf(value: unknown, name: string): unknown {
  if (typeof value !== 'string' || value.includes('-----BEGIN')) return value;
  try {
    return readFileSync(value);
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    throw configError(
      `The file that ${name} names in the database setting cannot be read (${code}). Give its ` +
        'full path, and let this process read it.',
    );
  }
}

function readVersions(value: unknown, name: string): TlsRequest {
  const listed = new Set(String(value).split(',').map(normalized));
  const versions = TLS_VERSIONS.filter((version) => listed.has(normalized(version)));
  if (versions.length < listed.size) throw valueError(name, 'a list like TLSv1.2,TLSv1.3');
  return { context: { minVersion: versions[0], maxVersion: versions.at(-1) } };
}

function valueError(name: string, expected: string): Error {
  return configError(`In the database setting, ${name} must be ${expected}.`);
}

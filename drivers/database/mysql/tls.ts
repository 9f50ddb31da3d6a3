import { isIP } from 'node:net';
import type { PoolOptions, SslOptions } from 'mysql2';
import { configError, warnOnce } from '../../../lib/model/errors';
import { isTlsSetting, MODES, readTlsSetting, type Mode, type TlsRequest } from './tls-settings';

// Combines all the TLS settings of a URL and its options into mysql2's one `ssl` option. Where they
// disagree the strictest wins, so nothing that asks for TLS can end in plain text.

type NamedRequest = TlsRequest & { name: string };

/** The TLS that the database setting asks for. */
export class TlsOptions {
  /** The URL without its TLS settings, which mysql2 would ignore with a warning. */
  readonly url: string | undefined;
  /** The options without their TLS settings, except for an `ssl` that mysql2 understands. */
  readonly options: Record<string, unknown> = {};
  readonly #requests: NamedRequest[] = [];

  constructor(url: string | undefined, options: Record<string, unknown>) {
    this.url = url && this.#takeFromUrl(url);
    for (const [name, value] of Object.entries(options)) {
      const isUnset = value === undefined || value === null || value === '';
      if (!isTlsSetting(name)) this.options[name] = value;
      else if (!isUnset) this.#add(name, value);
    }
    // As in mysql2, an `ssl` among the options replaces one in the URL.
    this.options.ssl = this.#requests.findLast(({ ssl }) => ssl)?.ssl;
  }

  /** Completes `ssl` in the options that mysql2 has parsed, and gives the mode that results. */
  applyTo(config: PoolOptions): Mode {
    const sslOption = (config.ssl || undefined) as SslOptions | undefined;
    const context = this.#context();
    const mode = this.#mode(sslOption, context);
    const hasOnlySslOption = this.#requests.every(({ ssl }) => ssl);
    if (mode === 'DISABLED' || hasOnlySslOption) return mode;
    this.#warnIfOverruled();

    const verifyIdentity = mode === 'VERIFY_IDENTITY';
    if (verifyIdentity && !sslOption?.verifyIdentity) requireHostName(config);
    const usesAuthority = 'ca' in context && !this.#skipsVerification();
    const rejectUnauthorized = verifyIdentity || mode === 'VERIFY_CA' || usesAuthority;
    config.ssl = { ...context, ...sslOption, rejectUnauthorized, verifyIdentity };
    return mode;
  }

  #takeFromUrl(url: string): string {
    const rest = new URL(url);
    for (const [name, value] of [...rest.searchParams]) {
      if (!isTlsSetting(name)) continue;
      this.#add(name, value);
      rest.searchParams.delete(name);
    }
    return rest.href;
  }

  #add(name: string, value: unknown): void {
    this.#requests.push({ ...readTlsSetting(name, value), name });
  }

  #skipsVerification(): boolean {
    return this.#requests.some(({ skipsVerification }) => skipsVerification);
  }

  #mode(sslOption: SslOptions | undefined, context: SslOptions): Mode {
    const modes = this.#requests.flatMap(({ mode }) => mode ?? []);
    if (sslOption) modes.push(modeOf(sslOption));
    const strictest = MODES.findLast((mode) => modes.includes(mode));
    if (strictest && strictest !== 'DISABLED' && strictest !== 'PREFERRED') return strictest;
    if (this.#requests.some(({ turnsOn }) => turnsOn)) {
      return this.#skipsVerification() ? 'REQUIRED' : 'VERIFY_IDENTITY';
    }
    // A certificate or a cipher is of no use without TLS, and so asks for it.
    return strictest ?? (Object.keys(context).length > 0 ? 'REQUIRED' : 'DISABLED');
  }

  #context(): SslOptions {
    const context: SslOptions = {};
    for (const request of this.#requests) Object.assign(context, request.context);
    if (Boolean(context.cert) === Boolean(context.key)) return context;
    // In Prisma's URLs, sslcert comes without a key and names the server's authority.
    const { cert, ...rest } = context;
    const isPrismaSpelling = this.#requests.some(({ name }) => name.toLowerCase() === 'sslcert');
    if (isPrismaSpelling && !context.ca) return { ...rest, ca: cert };
    throw configError(
      'In the database setting, a client certificate needs both ssl-cert and ssl-key. Give the ' +
        "missing one, or use ssl-ca for the certificate of the server's authority.",
    );
  }

  #warnIfOverruled(): void {
    const overruled = this.#requests.find(({ mode }) => mode === 'DISABLED');
    if (!overruled) return;
    warnOnce(
      this,
      'SESSION_DATABASE_TLS',
      `In the database setting, ${overruled.name} turns TLS off and another option turns it on, ` +
        'so TLS is used. Remove one of the two.',
    );
  }
}

function modeOf({ rejectUnauthorized, verifyIdentity }: SslOptions): Mode {
  if (rejectUnauthorized === false) return 'REQUIRED';
  return verifyIdentity ? 'VERIFY_IDENTITY' : 'VERIFY_CA';
}

/** Given an IP address, mysql2 has Node compare the certificate with the name "localhost". */
function requireHostName({ host = '' }: PoolOptions): void {
  if (!isIP(host)) return;
  throw configError(
    "The database setting asks to verify the server's identity (ssl-mode=VERIFY_IDENTITY, " +
      'sslaccept=strict or ssl=true), which mysql2 cannot do for an IP address. Give the host ' +
      'name that is in its certificate, or use ssl-mode=VERIFY_CA with ssl-ca.',
  );
}

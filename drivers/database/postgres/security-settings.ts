import { readFileSync } from 'node:fs';
import { configError } from '../../../lib/model/errors';

/** The security settings of libpq, pg and Prisma, and the variable that libpq reads for each. */
const VARIABLES = {
  ssl: undefined,
  sslmode: 'PGSSLMODE',
  requiressl: 'PGREQUIRESSL',
  sslaccept: undefined,
  sslrootcert: 'PGSSLROOTCERT',
  sslcrl: 'PGSSLCRL',
  sslcrldir: 'PGSSLCRLDIR',
  sslcert: 'PGSSLCERT',
  sslkey: 'PGSSLKEY',
  sslidentity: undefined,
  sslpassword: undefined,
  sslcertmode: 'PGSSLCERTMODE',
  sslnegotiation: 'PGSSLNEGOTIATION',
  ssl_min_protocol_version: 'PGSSLMINPROTOCOLVERSION',
  ssl_max_protocol_version: 'PGSSLMAXPROTOCOLVERSION',
  channel_binding: 'PGCHANNELBINDING',
  require_auth: 'PGREQUIREAUTH',
  requirepeer: 'PGREQUIREPEER',
  gssencmode: 'PGGSSENCMODE',
};

export type Name = keyof typeof VARIABLES;

/** Parameters that are about TLS, and ask for no protection. */
const HARMLESS = /^(sslcompression|sslsni|sslkeylogfile)=|^sslfactory=.*NonValidatingFactory$/;

/** Looks for each setting in the URL, then in the options beside it, and then in the environment. */
export class SecuritySettings {
  /** The URL without these settings, since pg would let them replace our `ssl` option. */
  readonly url: string;
  readonly #parameters: URLSearchParams;

  constructor(
    url: string,
    private readonly options: Record<string, unknown>,
  ) {
    const [address = '', ...query] = url.split('?');
    this.#parameters = new URLSearchParams(query.join('?'));
    const others = [...this.#parameters].filter(([name]) => !Object.hasOwn(VARIABLES, name));
    for (const [name, value] of others) {
      if (/ssl|tls|channel.?binding/i.test(name) && !HARMLESS.test(`${name}=${value}`))
        throw cannotFollow(name);
    }
    // On seeing a space, pg would encode the whole URL a second time.
    this.url = `${address.replaceAll(' ', '%20')}?${new URLSearchParams(others).toString()}`;
  }

  inUrl(name: Name): string | undefined {
    return this.#parameters.getAll(name).at(-1) || undefined;
  }

  /** The value in the URL or the options, as opposed to the environment. */
  written(name: Name): string | undefined {
    return (
      this.inUrl(name) ??
      (String((this.options[name] as string | number | undefined) ?? '') || undefined)
    );
  }

  get(name: Name): string | undefined {
    const variable = VARIABLES[name];
    return this.written(name) ?? ((variable && process.env[variable]) || undefined);
  }

  /** The setting as an error should name it. No error repeats a value. */
  label(name: Name): string {
    return this.written(name) ? name : (VARIABLES[name] ?? name);
  }

  /** Throws if the setting has any value but these. */
  oneOf<T extends string>(name: Name, values: readonly T[]): T | undefined {
    const given = this.get(name)?.toLowerCase();
    if (given === undefined) return undefined;
    const value = values.find((known) => known.toLowerCase() === given);
    if (value) return value;
    throw configError(`For this driver, ${this.label(name)} must be one of ${values.join(', ')}.`);
  }

  /** Throws if the setting is given at all. */
  refuse(name: Name): void {
    if (this.get(name)) throw cannotFollow(this.label(name));
  }

  /** The contents of the file that the setting names. */
  file(name: Name): Buffer | undefined {
    const path = this.get(name);
    try {
      return path ? readFileSync(path) : undefined;
    } catch (error) {
      const { code } = error as NodeJS.ErrnoException;
      const place = this.written(name) ? 'database URL' : 'environment';
      throw configError(
        `The file that ${this.label(name)} names in the ${place} cannot be read (${code}).`,
      );
    }
  }
}

function cannotFollow(name: string): Error {
  return configError(
    `The database driver cannot follow ${name}. Remove it. To verify a server, use ` +
      'sslmode=verify-full, with sslrootcert and sslcrl if you need them.',
  );
}

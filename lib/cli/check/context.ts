import { setTimeout as pause } from 'node:timers/promises';
import { openRepository } from '../../../drivers';
import type { Settings } from '../../config/settings';
import { isServerSide, type Repository } from '../../storage/repository';
import type { Config } from './config';
import type { Site } from './site';

/** What the steps of one check share, and what they have learned so far. */
export class Context {
  /** The name of the site's session cookie. It is the configured one until the page has shown it. */
  sessionCookieName: string;
  /** The address under which PHP sees this machine, once a cookie or a record has shown it. */
  address: string | undefined;
  /** See `FoundRecord.storeOverrides`. */
  storeOverrides: Partial<Settings> = {};
  /** Where PHP keeps its sessions: 'store' is the one that the fixed config leads to. */
  storage: 'unknown' | 'cookie' | 'store' = 'unknown';
  /** The milliseconds that PHP took, after its response, to store its session. */
  writeDelay = 0;
  /** The ID and the address of each session that the check has tried to store. */
  readonly stored = new Map<string, string>();
  /** The cookie values that the site gave to more than one visitor, and so may be someone else's. */
  readonly repeatedValues = new Set<string>();
  /** Remarks that do not make the check fail. */
  readonly notes: string[] = [];
  readonly #repositories = new Map<Config, Repository>();

  constructor(
    public config: Config,
    readonly site: Site,
    /** Aborts when the steps have had their time. The clean-up runs after that. */
    readonly signal: AbortSignal,
  ) {
    this.sessionCookieName = config.settings.cookieName;
  }

  get settings(): Settings {
    return this.config.settings;
  }

  /** The repository that the app would have with a config. Nothing here ever runs its collector. */
  repository(config = this.config): Repository {
    const repository =
      this.#repositories.get(config) ??
      openRepository({ ...config.settings, ...this.storeOverrides });
    this.#repositories.set(config, repository);
    return repository;
  }

  /** How many milliseconds after a response it is safe to say that PHP will store nothing more. */
  patience(): number {
    return 500 + 1.5 * this.writeDelay;
  }

  pause(milliseconds: number): Promise<void> {
    return pause(milliseconds, undefined, { signal: this.signal });
  }

  async close(): Promise<void> {
    const open = [...this.#repositories.values()].filter(isServerSide);
    await Promise.all(open.map(({ runner }) => runner.close()));
  }
}

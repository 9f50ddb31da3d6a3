import { chooseDriver, openRepository } from '../drivers';
import type { Settings } from './config/settings';
import { cookieValues } from './http/cookies';
import { PhpCookieMisses } from './request/app-request';
import { DirectResolver, type SessionResolver } from './request/resolver';
import type { Site } from './request/site';
import type { ItemRules } from './session/item-rules';
import { isServerSide, type Repository } from './storage/repository';
import type { UserSessions } from './users/user-sessions';

// Puts together the parts that the settings call for. A part's code is loaded only if they do.

type Repositories = SessionResolver['repositories'];

export function openSite(settings: Settings): Site & { users: UserSessions | undefined } {
  const Driver = chooseDriver(settings);
  const rules = chooseRules(settings);
  const users = openUserSessions(settings);
  const resolver = chooseResolver(openRepositories(settings, users));
  const locks = settings.sess_lock ? loadLocks().openLocks(resolver, settings) : undefined;
  const phpCookieMisses = new PhpCookieMisses();
  const endedByRegenerate = new Set<string>();
  return { settings, Driver, rules, resolver, users, locks, phpCookieMisses, endedByRegenerate };
}

function loadLocks(): typeof import('./lock/request-lock') {
  return require('./lock/request-lock') as typeof import('./lock/request-lock');
}

/** Returns the rules for `ci_version`. */
function chooseRules(settings: Settings): ItemRules {
  switch (settings.ci_version) {
    case 2: {
      const { Version2Rules } =
        require('./session/version2/rules') as typeof import('./session/version2/rules');
      return new Version2Rules(settings);
    }
    case 3: {
      const { Version3Rules } =
        require('./session/version3/rules') as typeof import('./session/version3/rules');
      return new Version3Rules(settings);
    }
    case 4: {
      const { Version4Rules } =
        require('./session/version4/rules') as typeof import('./session/version4/rules');
      return new Version4Rules(settings);
    }
  }
}

function openUserSessions({ sess_user_key, previousSettings }: Settings): UserSessions | undefined {
  if (!sess_user_key && !previousSettings?.sess_user_key) return undefined;
  const { UserSessions } =
    require('./users/user-sessions') as typeof import('./users/user-sessions');
  return new UserSessions();
}

/** The repository of the current set-up, and then that of `sess_previous`. */
function openRepositories(settings: Settings, users: UserSessions | undefined): Repositories {
  const current = openRepository(settings, users);
  const { previousSettings } = settings;
  if (!previousSettings) return [current];
  let previous: Repository;
  try {
    previous = openRepository(previousSettings, users);
  } catch (error) {
    const { asPreviousSettingsError } =
      require('./config/previous') as typeof import('./config/previous');
    throw asPreviousSettingsError(error);
  }
  // The two set-ups may name one table, unless only one of them has PHP's kind of record.
  const isSameKind = settings.sharesPhpSessions === previousSettings.sharesPhpSessions;
  if (isSameKind && isServerSide(current) && isServerSide(previous)) {
    current.collector.shareExpiryWith(previous.collector);
  }
  return [current, previous];
}

function chooseResolver(repositories: Repositories): SessionResolver {
  const [{ settings }, previous] = repositories;
  if (settings.isPreviousImplied) return resolverForPrefix(repositories);
  const isMoving = previous !== undefined || settings.sess_accept_formats.length > 0;
  return isMoving ? openMovingResolver(repositories) : new DirectResolver(repositories[0]);
}

/**
 * For versions 3 and 4 with `cookie_prefix`. Few such sites have ever set a cookie under the prefixed
 * name, so sessions are looked for under it only when a request brings one.
 */
function resolverForPrefix(repositories: Repositories): SessionResolver {
  const direct = new DirectResolver(repositories[0]);
  const prefixedName = repositories[1]!.settings.cookieName;
  let moving: SessionResolver | undefined;
  return {
    repositories,
    // A new session's response also expires an old cookie that no longer counts.
    saverForNewSession: () => (moving ?? direct).saverForNewSession(),
    resolve(request) {
      const oldValues = cookieValues(request.client.cookieHeader(), prefixedName);
      if (oldValues.length === 0) return direct.resolve(request);
      moving ??= openMovingResolver(repositories);
      return moving.resolve(request);
    },
  };
}

function openMovingResolver(repositories: Repositories): SessionResolver {
  const { MovingResolver } = require('./moves/resolver') as typeof import('./moves/resolver');
  return new MovingResolver(repositories, openRepository);
}

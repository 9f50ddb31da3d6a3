import { inPrevious } from '../lib/config/previous';
import type { Settings } from '../lib/config/settings';
import type { Repository } from '../lib/storage/repository';
import { soleCustody, type SessionResolver } from '../lib/request/resolver';
import type { Earlier } from '../lib/migration/resolver';
import { openRepository } from '.';

/** The repository of the current set-up, those of all set-ups, and what moves sessions between them. */
export function openSetUps(settings: Settings): {
  repository: Repository;
  repositories: Repository[];
  resolver: SessionResolver;
} {
  const repository = openRepository(settings);
  const earlier = acceptedBy(repository);
  const repositories = [repository];
  if (settings.previousSettings) {
    try {
      const previous = openRepository(settings.previousSettings);
      earlier.push({ repository: previous, cookies: previous.format }, ...acceptedBy(previous));
      repositories.push(previous);
      // The two may name one table.
      if (previous.runner) repository.runner?.shareExpiryWith(previous.runner);
    } catch (error) {
      throw inPrevious(error);
    }
  }
  if (earlier.length === 0) return { repository, repositories, resolver: soleCustody(repository) };
  const { MigratingResolver } =
    require('../lib/migration/resolver') as typeof import('../lib/migration/resolver');
  return { repository, repositories, resolver: new MigratingResolver(repository, earlier) };
}

/** Each of `sess_accept_formats` is an earlier set-up that differs in its format alone. */
function acceptedBy(repository: Repository): Earlier[] {
  const { settings, inCookie } = repository;
  return settings.sess_accept_formats.map((sess_format) => {
    const then = { ...settings, sess_format, sess_accept_formats: [], sess_absolute_expiration: 0 };
    const { acceptedCookies } =
      require('../lib/formats/ci2') as typeof import('../lib/formats/ci2');
    // A row is rewritten where it is, so it keeps its ID and its repository.
    if (!inCookie) return { repository, cookies: acceptedCookies(sess_format, settings) };
    const old = openRepository(then);
    return { repository: old, cookies: old.format };
  });
}

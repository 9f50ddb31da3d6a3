import type { Settings } from '../config/settings';
import type { Format } from '../formats/format';
import type { Repository } from '../storage/repository';

/** An earlier set-up: what opens its cookies, and the repository that has its sessions. */
export interface EarlierSource {
  format: Pick<Format, 'openCookie'>;
  repository: Repository;
}

/** Each of `sess_accept_formats` is an earlier set-up that differs in its format alone. */
export function acceptedSources(
  repository: Repository,
  openRepository: (settings: Settings) => Repository,
): EarlierSource[] {
  const { settings, inCookie } = repository;
  return settings.sess_accept_formats.map((sess_format) => {
    if (inCookie) {
      const earlier = openRepository({
        ...settings,
        sess_format,
        sess_accept_formats: [],
        sess_absolute_expiration: 0,
      });
      return { repository: earlier, format: earlier.format };
    }
    // A row is rewritten where it is, so it keeps its ID and its repository.
    const { legacyCookieReader } = require('../formats/ci2') as typeof import('../formats/ci2');
    return { repository, format: legacyCookieReader(sess_format, settings) };
  });
}

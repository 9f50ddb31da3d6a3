import { KEY } from './site.mjs';

/** A driver's settings with all that another driver's could leave behind set back. */
const complete = ({ settings }, ci_version) => ({
  sess_driver: settings.sess_use_database ? 'database' : 'cookie',
  sess_format: 'native',
  sess_encrypt_cookie: false,
  ...settings,
  encryption_key: KEY,
  ci_version,
});

/** Fresh storage for two drivers, and the settings before a move, during it, and going back. */
export async function prepareMove(from, to) {
  const [oldStorage, newStorage] = [await from.prepare(), await to.prepare()];
  const version = from.version ?? to.version ?? 2;
  const [before, after] = [complete(oldStorage, version), complete(newStorage, version)];
  return {
    oldStorage,
    newStorage,
    before,
    after,
    during: { ...after, sess_previous: before },
    back: { ...before, sess_previous: after },
  };
}

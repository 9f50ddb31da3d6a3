// Finds the record of the session that PHP started:
// 1. Read it as the app would.
// 2. If it is not there, search the stores for its ID.
// 3. Try the fixes that may lead to the record that turned up, the fewest first. A fix is advised
//    only once the app's own repository has read the record with it.
// PHP may write its session after the response, so a search that finds nothing is repeated.
import { chooseDriver } from '../../../drivers';
import type { BuiltIns } from '../../model/state';
import { isServerSide, type StoredSession } from '../../storage/repository';
import type { Config } from './config';
import type { Context } from './context';
import type { FirstVisit } from './site';
import { configuredSearch, searchStores, type LocatedRecord } from './stores';
import { acceptsCookieAlone, hasUnsignedCookie } from './trial';

/** The milliseconds to wait before each further search. */
const RETRY_PAUSES = [250, 500, 1000, 1500];

/** Fixes the config until it leads to PHP's session. Resolves to the words for where that is. */
export async function findRecord(
  context: Context,
  visit: FirstVisit,
  builtIns: BuiltIns,
): Promise<string> {
  const isCi2 = !context.settings.sharesPhpSessions;
  const isOnCookieDriver = isCi2 && !chooseDriver(context.settings).openStore;
  if (isOnCookieDriver && (await acceptsCookieAlone(context, visit))) {
    context.storage = 'cookie';
    return 'in its cookie';
  }

  const start = performance.now();
  // CodeIgniter 2 inserts its row before it answers.
  for (const milliseconds of isCi2 ? [0] : [0, ...RETRY_PAUSES]) {
    await context.pause(milliseconds);
    const where = await look(context, builtIns);
    if (!where) continue;
    context.storage = 'store';
    context.writeDelay = performance.now() - start;
    return where;
  }

  if (isCi2 && !isOnCookieDriver && (await acceptsCookieAlone(context, visit))) {
    context.config = context.config.withDriver('cookie', 'PHP keeps its sessions in the cookie.');
    context.storage = 'cookie';
    return 'in its cookie';
  }
  throw await notFoundError(context);
}

async function look(context: Context, builtIns: BuiltIns): Promise<string | undefined> {
  const address = context.address ?? context.site.localAddress;
  const outcome = await tryConfig(context, context.config, { ...builtIns, ip_address: address });
  if (outcome === 'found') return 'in the configured store';

  const wanted = { cookieName: context.settings.cookieName, ids: [builtIns.session_id] };
  const [record] = await searchStores(context, wanted);
  if (record) return reach(context, record, builtIns);
  const search = configuredSearch(context.settings);
  if (outcome === 'missing' || !search || search.meansWrongPlace(outcome)) return undefined;
  throw outcome;
}

/** Step 3. Throws if no settings lead to the record. */
async function reach(context: Context, record: LocatedRecord, builtIns: BuiltIns): Promise<string> {
  const ip_address = record.ip_address || context.site.localAddress;
  context.storeOverrides = record.storeOverrides ?? {};
  let firstError: Error | undefined;
  for (const config of configsFor(context.config, record)) {
    const outcome = await tryConfig(context, config, { ...builtIns, ip_address });
    if (outcome === 'found') return `in ${record.where}`;
    if (outcome !== 'missing') firstError ??= outcome;
  }
  const advice = record.isForbidden ? record.ownerAdvice : firstError?.message;
  // The place is certain even so, and the user needs it next.
  context.config = configsFor(context.config, record)[0]!;
  throw new Error(
    `PHP's session is in ${record.where}, and cannot be used from here. ` +
      (advice ?? "Copy sess_save_path from the site's config."),
  );
}

function configsFor(current: Config, record: LocatedRecord): Config[] {
  let base = current;
  if (record.search !== configuredSearch(current.settings)) {
    base = base.withDriver(record.search.driver, `PHP's session is in ${record.where}.`);
  }
  if (record.matchesIp !== undefined) base = base.withMatch('sess_match_ip', record.matchesIp);

  return record.places.flatMap((fixes) => {
    const config = base.with(fixes);
    if (!config.settings.sharesPhpSessions) return [config];
    const reason = "The site's record is named as that version names it.";
    if (record.format) return [config.withFormat(record.format, reason)];
    const other = config.settings.sess_format === 'ci3' ? 'ci4' : 'ci3';
    return [config, config.withFormat(other, reason)];
  });
}

/** Reads and decodes the session under a config. If that works, the check goes on with it. */
async function tryConfig(
  context: Context,
  config: Config,
  builtIns: BuiltIns,
): Promise<'found' | 'missing' | Error> {
  let session: StoredSession | undefined;
  try {
    const repository = context.repository(config);
    if (!isServerSide(repository)) return 'missing';
    const found = await repository.find(builtIns);
    session = found?.session;
  } catch (error) {
    return error as Error;
  }
  if (!session) return 'missing';
  context.config = config;
  context.address ??= session.record.ip_address || builtIns.ip_address;
  refineGuessedFormat(context, session);
  return 'found';
}

/** Where both versions name a record alike, only an item that version 4 adds tells them apart. */
function refineGuessedFormat(context: Context, { contents }: StoredSession): void {
  const isCi4 = contents.items.has('_ci_previous_url');
  if (!isCi4 || context.settings.sess_format !== 'ci3') return;
  const reason = "The site's session has an item that only CodeIgniter 4 sets.";
  context.config = context.config.withFormat('ci4', reason);
}

async function notFoundError(context: Context): Promise<Error> {
  const { settings } = context;
  const search = configuredSearch(settings);
  if (search) {
    const advice = await search.adviceIfMissing(settings);
    return new Error(
      `PHP's session was not found. ${advice} If this page ends its session, as a logout does, ` +
        'give another page.',
    );
  }
  if (settings.sharesPhpSessions) {
    return new Error(
      "PHP's session is in a store, and the config names none that has it. Set sess_driver and " +
        "sess_save_path as in the site's config, with database for a table.",
    );
  }
  const setting = context.config.given.sess_driver
    ? "sess_driver to 'database'"
    : 'sess_use_database to true';
  const cause = hasUnsignedCookie(settings)
    ? "CodeIgniter 2.1's encrypted cookie can be shared only if PHP keeps its sessions in a table."
    : 'PHP refused a session that was only in a cookie, so it seems to keep them in a table.';
  return new Error(
    `${cause} Set ${setting}, database to the one in the site's database.php, and ` +
      'sess_table_name as in its config.php.',
  );
}

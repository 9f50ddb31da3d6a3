// The check command proves that Koa and a live CodeIgniter site share sessions. It judges only by
// what the site does:
// 1. Open the page as a new visitor (first-visit.ts), and compare its cookie with the settings
//    (cookie-format.ts, cookie-attributes.ts).
// 2. Find that session in the store, and decode it (find-record.ts, stores/).
// 3. Store a session as Koa would, and see that PHP, and not Koa, accepts it (trial.ts).
// 4. Remove the sessions that all this caused (clean-up.ts).
//
// A step that finds a wrong setting fixes it in memory, and the check goes on. A step that cannot
// tell the right value throws an error that says where to find it.
//
// What must stay true:
// - Step 4 runs however the others end, and the process ends within 15 seconds of its start.
// - No line has a key, a password or a whole ID.
import { checkWithPrevious } from '../../config/load';
import { Client } from '../../http/client';
import { storeError } from '../../model/errors';
import { isServerSide } from '../../storage/repository';
import { print } from '../print';
import { cleanUp } from './clean-up';
import { Config, describeFix } from './config';
import { Context } from './context';
import { compareAttributes } from './cookie-attributes';
import { readCookie } from './cookie-format';
import { findRecord } from './find-record';
import { visitAsNewUser } from './first-visit';
import { printableUrl, Site } from './site';
import { KoaPageError, tryOurSession } from './trial';

// These are milliseconds since the process started.
const STEPS_END = 11_000;
const CLEAN_UP_END = 13_800;
const CLOSING_END = 14_000;

/** Prints a line for each step and for each fix. Rejects unless sharing works as configured. */
export async function check(url: URL, given: Record<string, unknown>): Promise<void> {
  const steps = new AbortController();
  const context = new Context(new Config(given), new Site(url, steps.signal), steps.signal);
  const problems: string[] = [];
  let isKoaPage = false;

  try {
    const work = Promise.race([runSteps(context), rejectOnInterrupt()]);
    await finishBy(STEPS_END, work, () => tooSlowError(context));
  } catch (error) {
    problems.push((error as Error).message);
    isKoaPage = error instanceof KoaPageError;
  }
  steps.abort();

  try {
    const timeoutError = (): Error => new Error('the time ran out');
    print('Clean-up', await finishBy(CLEAN_UP_END, cleanUp(context), timeoutError));
  } catch (error) {
    print(
      'Clean-up',
      "did not finish. PHP's garbage collection will remove the records that are left.",
    );
    if (problems.length === 0) problems.push(storeError(error).message);
  }
  if (problems.length === 0) {
    await finishBy(CLEAN_UP_END, requireStartAsRoot(context), () => tooSlowError(context)).catch(
      (error: Error) => problems.push(error.message),
    );
  }
  await finishBy(CLOSING_END, context.close(), () => new Error()).catch(() => {});

  const { fixes } = context.config;
  // Advice that was drawn from Koa's own cookie may be wrong for PHP.
  if (!isKoaPage) {
    for (const note of context.notes) print('Note', note);
    for (const fix of fixes) print('Fix', describeFix(fix));
  }
  for (const problem of problems) print('Problem', problem);
  if (fixes.length > 0 || problems.length > 0) {
    throw new Error('Sharing does not work yet. Follow the advice above, and check again.');
  }
  // The steps left out sess_previous, and the app would not start with a mistake in it.
  checkWithPrevious(given, '');
  print('Result', 'Koa and PHP share sessions.');
}

async function runSteps(context: Context): Promise<void> {
  // A step that ends after the time is up must not print among the results.
  const report = (label: string, text: string): void => {
    context.signal.throwIfAborted();
    print(label, text);
  };

  const visit = await visitAsNewUser(context);
  const { cookie, page } = visit;
  report(
    'Page',
    `${printableUrl(page.url)} set the cookie ${cookie.name} (status ${page.status}).`,
  );

  context.sessionCookieName = cookie.name;
  const builtIns = readCookie(context, visit);
  context.config = context.config.with(compareAttributes(context.config, visit));
  const hasFixes = context.config.fixes.length > 0;
  report('Cookie', hasFixes ? 'differs from the settings.' : 'agrees with the settings.');
  if (cookie.lifetime === undefined && !context.settings.sharesPhpSessions) {
    context.notes.push("The cookie does not show sess_expiration. Copy it from the site's config.");
  }
  if (cookie.isSecure && context.settings.cookie_secure === 'auto') {
    context.notes.push(
      "The site's cookie is for HTTPS only, and Koa's is so only if ctx.secure is true. Set " +
        'cookie_secure to true to be sure of it.',
    );
  }

  const where = await findRecord(context, visit, builtIns);
  report('Store', `found and decoded the page's session ${where}.`);

  await tryOurSession(context, visit, builtIns.session_id);
  const condition = context.config.fixes.length > 0 ? ', with the fixes below' : '';
  report('PHP', `accepted a session that was made here${condition}.`);
  if (context.settings.sess_match_ip) compareAddress(context);
}

/** Root learns who owns PHP's records from those that exist, and ours may have been the only ones. */
async function requireStartAsRoot(context: Context): Promise<void> {
  if (process.getuid?.() !== 0) return;
  // A copy of the config gets a new repository, which has not seen those records.
  const repository = context.repository(context.config.with([]));
  if (isServerSide(repository)) await repository.runner.ready();
}

/** Under sess_match_ip, both apps must see a visitor at the same address. */
function compareAddress({ address = '', storeOverrides, site, notes }: Context): void {
  const asKoaSeesIt = new Client({ headers: {}, ip: address }).address();
  if (asKoaSeesIt !== address) {
    throw new Error(
      `PHP sees this machine as ${address}, which Koa would read as ${asKoaSeesIt}, so ` +
        "sess_match_ip cannot work. Have PHP's web server listen on IPv4 and IPv6 separately, " +
        "as with nginx's ipv6only=on. That signs out the users who are on IPv4.",
    );
  }
  const isKnown = Object.keys(storeOverrides).length === 0;
  const seen = isKnown ? `as ${address}` : 'under an address that is not its own';
  const advice =
    isKnown && address === site.localAddress
      ? 'Behind a proxy, set app.proxy = true.'
      : `The request came from ${site.localAddress}. If PHP sees a proxy's address, so must Koa.`;
  notes.push(
    `PHP sees this machine ${seen}. Under sess_match_ip, ctx.ip must be the address that PHP ` +
      `sees, which cannot be tested from here. ${advice}`,
  );
}

function tooSlowError({ site }: Context): Error {
  const seconds = STEPS_END / 1000;
  return new Error(
    site.unanswered > 0
      ? `${printableUrl(site.url)} did not answer in time: the check has ${seconds} seconds for ` +
          'all its requests. See that the site is running, or give a quicker page.'
      : `The check did not finish in ${seconds} seconds, because the store is slow or the page ` +
          'keeps its session locked. See that the store is running, or give a quicker page.',
  );
}

/** Settles as `work` does, unless the time `end` comes first. */
function finishBy<T>(end: number, work: Promise<T>, timeoutError: () => Error): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(timeoutError()), Math.max(0, end - performance.now()));
    void work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

/** Lets the clean-up run after Ctrl-C. A second Ctrl-C ends the process at once. */
function rejectOnInterrupt(): Promise<never> {
  return new Promise((_, reject) => {
    process.once('SIGINT', () => reject(new Error('The check was interrupted.')));
  });
}

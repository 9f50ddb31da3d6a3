import { NO_ADDRESS, type Client } from '../http/client';
import { unsetItem, type Change } from '../model/changes';
import { configError, SessionError, warnOnce } from '../model/errors';
import { andThen, type MaybePromise } from '../model/maybe-promise';
import { emptyContents, PHP_ONLY_ITEM, type Contents, type Lifetime } from '../model/state';
import { EncodedValue, isSame, OversizedValue, peek, type SizeLimit } from '../model/values';
import type { CI_Session } from '../session/ci-session';
import type { ItemRules, SessionRequest, View } from '../session/item-rules';
import { Items, itemsOf } from '../session/items';
import type { AppRequest } from './app-request';
import { Committer } from './committer';
import { PendingSession, type SaveStatus } from './pending-session';
import type { ResolvedSession, SessionResolver } from './resolver';
import type { SessionLock, Site } from './site';

/** By how much a value may be too large and still be copied, so that a route can read and trim it. */
const SIZE_MARGIN = 2 ** 18;

/**
 * One request's session. This class opens it, and notes in a `PendingSession` what the route does
 * to it through `ctx.session`. Its `Committer` saves that.
 */
export class RequestSession implements SessionRequest {
  /** The object that becomes `ctx.session`. */
  readonly driver: CI_Session;
  /** The session that the route has now. There is none after `sess_destroy()`, until a write. */
  pending: PendingSession | undefined;
  readonly committer: Committer;
  readonly rules: ItemRules;
  readonly isReadOnly: boolean;
  readonly #items = new Items(this);
  readonly #resolver: SessionResolver;
  /** The size of the session as it was loaded. PHP may have stored more than `sess_max_size`. */
  #loadedSize = 0;

  constructor(
    readonly site: Site,
    readonly request: AppRequest,
    private readonly lock?: SessionLock,
  ) {
    this.#resolver = lock ?? site.resolver;
    this.rules = site.rules;
    this.isReadOnly = request.isReadOnly;
    this.committer = new Committer(site, request, this.#items, this);
    this.driver = new site.Driver(this.#items);
    this.#items.isConstructing = false;
  }

  get view(): View {
    const { pending } = this;
    if (pending) return pending.view;
    const { format } = this.site.resolver.repositories[0];
    return { contents: emptyContents(0, format.newContents().encodeValue) };
  }

  get sizeLimit(): SizeLimit {
    const { repositories } = this.site.resolver;
    // During a move, the save may put the session in either set-up.
    let maxSize = this.#loadedSize;
    let entrySize = 'i:0;N;'.length;
    for (const { settings } of repositories) {
      maxSize = Math.max(maxSize, settings.sess_max_size);
      if (settings.sess_format === 'native') entrySize = '0,'.length;
    }
    const { inCookie } = this.pending?.saver ?? repositories[0];
    return { size: maxSize + SIZE_MARGIN, entrySize, inCookie };
  }

  /** Resumes the session of the first cookie that counts, or else starts a new one. */
  open(): MaybePromise<void> {
    const { site, request } = this;
    if (site.settings.sess_match_ip) warnOfWrongAddress(site, request.client);
    return andThen(this.#resolver.resolve(request), (resolved) => {
      if (resolved) {
        site.phpCookieMisses.noteFound();
        this.#resume(resolved);
        return;
      }
      if (request.hasPhpCookie) site.phpCookieMisses.noteMissed(site.settings.cookieName);
      if (!this.isReadOnly) this.start(this.#waitsForWrite() ? 'lazy' : 'housekeeping');
    });
  }

  /** Starts an empty session under a random ID. */
  start(status: SaveStatus): PendingSession {
    const { client } = this.request;
    const saver = this.#resolver.saverForNewSession();
    const { format } = saver;
    const builtIns = {
      session_id: format.newId(),
      ip_address: client.address(),
      user_agent: client.agent(),
      last_activity: format.now(),
    };
    const session = { builtIns, contents: format.newContents() };
    this.pending = new PendingSession(session, saver, status, builtIns.session_id);
    return this.pending;
  }

  replace(keys: readonly string[], changes: readonly Change[]): void {
    const session = this.pending?.session;
    const mayBeMerged = session?.record !== undefined && changes.length > 0;
    this.apply(mayBeMerged ? [watchForLoss(this.site, session.contents, keys, changes)] : changes);
  }

  apply(changes: readonly Change[]): void {
    this.#beforeChange();
    if (changes.length === 0) return;
    const pending = this.pending ?? this.start('housekeeping');
    for (const change of changes) pending.apply(change, 'changed');
  }

  applyIfStarted(changes: readonly Change[]): void {
    const { pending } = this;
    const isStarted = pending !== undefined && pending.status !== 'lazy';
    this.apply(isStarted ? changes : []);
  }

  setLifetime(lifetime: Lifetime | undefined): void {
    const saver = this.pending?.saver ?? this.#resolver.saverForNewSession();
    const { format, settings } = saver;
    if (!format.storesLifetime) {
      throw configError(
        `set_expiration() needs sess_format 'native'. This session is in '${settings.sess_format}', ` +
          'where PHP gives every session the same sess_expiration.',
      );
    }
    const change: Change = (contents) => {
      contents.lifetime = lifetime;
    };
    if (lifetime) this.apply([change]);
    else this.applyIfStarted([change]);
    if (this.pending) this.pending.setsLifetime = true;
  }

  destroy(): void {
    this.#beforeChange();
    if (this.pending) this.committer.noteDestroyed(this.pending);
    this.pending = undefined;
    this.#items.liveValues = undefined;
  }

  create(): void {
    this.destroy();
    this.start(this.site.settings.sess_lazy_create ? 'lazy' : 'housekeeping');
  }

  regenerate(): void {
    const { pending } = this;
    if (!pending) return this.create();
    this.#beforeChange();
    const { session, saver, status } = pending;
    pending.newId = saver.format.newId(session.builtIns.session_id);
    session.builtIns = { ...session.builtIns, session_id: pending.newId };
    for (const key of this.site.endedByRegenerate) pending.apply(unsetItem(key), status);
    const staysLazy = status === 'lazy' && this.site.settings.sess_lazy_create;
    if (status !== 'changed' && !staysLazy) pending.status = 'regenerated';
  }

  write(): MaybePromise<void> {
    return this.committer.save();
  }

  close(): Promise<void> | undefined {
    if (this.isReadOnly) return undefined;
    const { lock } = this;
    lock?.freeWithNextSave();
    const saving = this.committer.commitEarly();
    // As in PHP the call has no result, unless there is a lock whose end a route can wait for.
    return lock && saving.then(() => lock.free());
  }

  #resume(resolved: ResolvedSession): void {
    const { session, saver, extraChange } = resolved;
    const status = session.isCookieStale || session.needsRewrite ? 'housekeeping' : 'saved';
    const pending = new PendingSession(session, saver, status);
    this.pending = pending;
    this.#loadedSize = sizeOf(session);
    const expiring = this.rules.expireAndConvert(session.contents);
    if (expiring) pending.apply(expiring, status);
    if (this.isReadOnly) return;
    if (extraChange) pending.apply(extraChange, 'housekeeping');
    if (session.contents.items.has(PHP_ONLY_ITEM)) {
      pending.apply(unsetItem(PHP_ONLY_ITEM), 'housekeeping');
    }
    this.#ageFlashdata(pending);
    this.committer.cookie.noteReceived(resolved);
  }

  #ageFlashdata(pending: PendingSession): void {
    const { client } = this.request;
    const ageing = this.rules.ageFlashdata(pending.session.contents);
    if (!ageing) return;
    if (client.agesFlashdata()) pending.apply(ageing, 'housekeeping');
    // A prefetched page may never be shown, so the message is left for a page that is.
    else if (client.isPrefetch()) pending.hide(this.rules.hideFlashdata);
  }

  /**
   * Whether a new session should be stored only if the route writes to it. The browser may have a
   * live cookie that this request did not bring, and an empty session's cookie would replace it.
   */
  #waitsForWrite(): boolean {
    const { sess_lazy_create, cookie_samesite, cookie_path } = this.site.settings;
    const { client, unusedCookie, hasPhpCookie } = this.request;
    if (sess_lazy_create || unusedCookie === 'kept' || hasPhpCookie) return true;
    if (unusedCookie === 'absent') {
      return client.mayWithholdCookie(cookie_samesite) || client.isStrayAsset(cookie_path);
    }
    // The browser may have sent this with the old cookie, while a login was getting a new one.
    const isAssetOrPrefetch = !client.agesFlashdata();
    return isAssetOrPrefetch || client.isBackgroundRequest();
  }

  #beforeChange(): void {
    if (this.isReadOnly) throw readOnlyError();
    this.committer.noteChange();
  }
}

function sizeOf({ record, contents }: ResolvedSession['session']): number {
  let expandedSize = 0;
  for (const value of contents.items.values()) {
    if (value instanceof EncodedValue) expandedSize += value.expandedSize;
  }
  return Math.max(expandedSize, record?.user_data.length ?? 0);
}

/** The same changes as one. It warns if a merge makes them replace what another request has changed. */
function watchForLoss(
  site: Site,
  seen: Contents,
  keys: readonly string[],
  changes: readonly Change[],
): Change {
  const seenValues = keys.map((key) => seen.items.get(key));
  return (contents) => {
    const replaced = keys.map((key) => contents.items.get(key));
    for (const change of changes) change(contents);
    for (const [i, key] of keys.entries()) {
      const value = replaced[i];
      if (isSame(value, seenValues[i]) || isSame(value, contents.items.get(key))) continue;
      const data = value instanceof OversizedValue ? null : peek(value);
      if (typeof data !== 'object' || data === null) continue;
      warnOnce(
        site,
        'SESSION_OVERWRITE',
        `A request has replaced the session item ${JSON.stringify(key.slice(0, 60))}, which another ` +
          'request had changed meanwhile, so that change is lost. Make the change with ' +
          'update_userdata(), or set sess_lock so that these requests take turns.',
      );
    }
  };
}

function warnOfWrongAddress(site: Site, client: Client): void {
  if (client.hasIgnoredProxy()) {
    warnOnce(
      site,
      'SESSION_PROXY',
      'sess_match_ip is on, and a request has X-Forwarded-For while app.proxy is off. Behind a ' +
        "proxy, every visitor then has the proxy's address. If only your proxy can reach this app, " +
        'use new Koa({ proxy: true }), and pass that app to read() if you call it. Otherwise leave ' +
        'it off, since anyone can send that header.',
    );
  }
  if (client.address() !== NO_ADDRESS) return;
  warnOnce(
    site,
    'SESSION_NO_ADDRESS',
    "sess_match_ip is on, but a client's address cannot be read from ctx.ip, so it counts as " +
      `${NO_ADDRESS}. Check app.proxy, and what the proxy puts in X-Forwarded-For.`,
  );
}

function readOnlyError(): SessionError {
  return new SessionError(
    'SESSION_READ_ONLY',
    'A session from read(), or on a context with no response, cannot be changed. Change it in an HTTP route, through ctx.session.',
  );
}

/** The request's session behind a `ctx.session`. Undefined for any other value. */
export function requestSessionOf(value: unknown): RequestSession | undefined {
  const items = itemsOf(Object(value) as object) as Items | undefined;
  return items?.request instanceof RequestSession ? items.request : undefined;
}

import { NO_ADDRESS, type Client } from '../http/client';
import type { Committer } from '../http/response';
import type { Change } from '../model/changes';
import { hasCode, SessionError } from '../model/errors';
import { andThen, type MaybePromise } from '../model/maybe-promise';
import { emptyContents, type RejectionReason } from '../model/state';
import { warnOnce } from '../model/warnings';
import type { Repository } from '../storage/repository';
import { ownWritesAlone } from '../storage/record-errors';
import type { CI_Session } from '../session/ci-session';
import type { ItemRules, SessionHandle, View } from '../session/item-rules';
import { Items } from '../session/items';
import type { AppEvents } from './app-events';
import type { ResolvedSession, Caller, SessionResolver } from './resolver';
import { PendingSession, type Stage } from './pending-session';
import { OutgoingCookie } from './outgoing-cookie';

/** A site's version, driver and format. */
export interface Choices {
  readonly rules: ItemRules;
  readonly Driver: new (items: Items) => CI_Session;
  readonly repository: Repository;
  /** `repository`, and that of `sess_previous`. */
  readonly repositories: Repository[];
  readonly resolver: SessionResolver;
}

/** One request's session: opened from a cookie, changed by the route, committed. */
export class RequestSession implements SessionHandle, Committer, Caller {
  readonly session: CI_Session;
  readonly rules: ItemRules;
  readonly #items = new Items(this);
  readonly #repository: Repository;
  readonly #outgoing: OutgoingCookie;
  /** Undefined before it is opened, and after sess_destroy(). */
  #draft: PendingSession | undefined;
  #destroyed: PendingSession[] = [];
  /** What is known of the browser's cookie, when none has counted. */
  #cookie: 'none' | 'dead' | 'spared' = 'none';
  /** After a failure that someone knows of, only a new change or sess_write() tries again. */
  #saving: 'idle' | 'failed' | Promise<void> = 'idle';
  #isCommitQueued = false;

  constructor(
    readonly choices: Choices,
    readonly client: Client,
    private readonly events: AppEvents,
    readonly isReadOnly = false,
  ) {
    this.rules = choices.rules;
    this.#repository = choices.repository;
    this.#outgoing = new OutgoingCookie(choices.repository, choices.resolver, this);
    this.session = new choices.Driver(this.#items);
    this.#items.phase = 'unused';
  }

  get view(): View {
    if (this.#draft) return this.#draft.view;
    return { contents: emptyContents(0, this.#repository.format.newContents().encodeValue) };
  }

  get cookieLines(): string[] | undefined {
    return this.#outgoing.lines;
  }

  get isPending(): boolean {
    return this.#hasUnsavedChanges() || this.needsConfirmation;
  }

  get hasRenewal(): boolean {
    return this.#outgoing.hasRenewal;
  }

  get needsConfirmation(): boolean {
    return this.#saving !== 'failed' && this.#outgoing.needsConfirmation;
  }

  get cacheControl(): string | undefined {
    return this.#items.phase === 'used' ? this.rules.cacheControl : undefined;
  }

  /** Resumes the session of the first cookie that counts, or else starts one. */
  open(): MaybePromise<void> {
    const { sess_match_ip } = this.#repository.settings;
    if (sess_match_ip && this.client.address() === NO_ADDRESS) warnOfAddress(this.choices);
    return andThen(this.choices.resolver.open(this), (arrival) =>
      arrival ? this.#adopt(arrival) : this.#startUnasked(),
    );
  }

  start(stage: Stage): PendingSession {
    const { format } = this.#repository;
    const builtIns = {
      session_id: format.newId(),
      ip_address: this.client.address(),
      user_agent: this.client.agent(),
      last_activity: format.now(),
    };
    const session = { builtIns, contents: format.newContents() };
    return (this.#draft = new PendingSession(session, stage, builtIns.session_id));
  }

  change(changes: readonly Change[], adds: boolean): void {
    this.#beforeChange();
    const isWanted = adds || (this.#draft && this.#draft.stage !== 'tentative');
    if (changes.length === 0 || !isWanted) return;
    const draft = this.#draft ?? this.start('upkeep');
    for (const change of changes) draft.apply(change, 'written');
  }

  destroy(): void {
    this.#beforeChange();
    if (this.#draft) this.#destroyed.push(this.#draft);
    this.#draft = this.#items.live = undefined;
  }

  create(): void {
    this.destroy();
    this.start(this.#repository.settings.sess_lazy_create ? 'tentative' : 'upkeep');
  }

  regenerate(): void {
    const draft = this.#draft;
    if (!draft) return this.create();
    this.#beforeChange();
    const { session, stage } = draft;
    draft.newId = (session.home ?? this.#repository).format.newId(session.builtIns.session_id);
    session.builtIns = { ...session.builtIns, session_id: draft.newId };
    const staysLazy = stage === 'tentative' && this.#repository.settings.sess_lazy_create;
    if (stage !== 'written' && !staysLazy) draft.stage = 'regenerated';
  }

  write(): MaybePromise<void> {
    if (this.#saving instanceof Promise) return this.#saving.then(() => this.write());
    const succeed = (): void => void (this.#saving = 'idle');
    try {
      // A value that cannot be stored must not stand in the way of a logout.
      if (this.#destroyed.length === 0) this.#items.live?.collect();
      if (!this.#hasWork() && !this.needsConfirmation) return;
      this.#saving = this.#saveNext()?.then(succeed, (error) => this.#fail(error)) ?? 'idle';
    } catch (error) {
      this.#fail(error);
    }
    return this.write();
  }

  /** The save that happens unasked. It throws only what should fail the response. */
  commit(): MaybePromise<void> {
    if (!this.isPending) return;
    const judge = (error: unknown): MaybePromise<void> =>
      andThen(this.#isExcusable(error), (isExcusable) => {
        if (!isExcusable) throw error;
        this.report(error);
      });
    try {
      return this.write()?.catch(judge);
    } catch (error) {
      return judge(error);
    }
  }

  /** The response is already decided, so a failure to save can only be reported. */
  async commitAside(): Promise<void> {
    try {
      await this.commit();
    } catch (error) {
      this.report(error);
    }
  }

  /** The last moment for a cookie. If the route is not done yet, a save starts behind it. */
  beforeHeaders(): void {
    if (this.#hasUnsavedChanges()) void this.commitAside();
    const draft = this.#draft;
    if (this.#saving instanceof Promise) {
      if (draft?.isDue) this.#outgoing.anticipate(draft.session, draft.newId !== undefined);
      else if (this.#destroyed.length > 0) this.#outgoing.expire();
    }
    this.#outgoing.finish();
  }

  report(error: unknown): void {
    this.events.failed(error);
  }

  spareCookie(): void {
    this.#cookie = 'spared';
  }

  rejected(reason: RejectionReason): void {
    if (this.#cookie === 'none') this.#cookie = 'dead';
    this.events.rejected(reason);
  }

  moved(): void {
    this.events.moved();
  }

  /** One step of the commit: what changed, what is stored, and which cookie follows from that. */
  #saveNext(): MaybePromise<void> {
    const destroyed = this.#destroyed[0];
    if (destroyed) {
      return andThen(this.choices.resolver.end(destroyed.session), () => {
        this.#destroyed.shift();
        this.#outgoing.expire();
      });
    }
    const draft = this.#draft!;
    const commit = draft.toCommit();
    if (commit.newId) this.#outgoing.assertDeliverable(commit.newId);
    const { resolver } = this.choices;
    const saving = andThen(resolver.save(draft.session, commit), (saved) => {
      const { home } = draft.session;
      const login =
        !saved && ownWritesAlone(draft.session, commit, (home ?? this.#repository).format);
      return login ? resolver.save({ ...login, home }, commit) : saved;
    });
    return andThen(saving, (saved) => {
      this.#outgoing.announce(saved, commit.newId !== undefined);
      draft.settle(commit, saved);
      if (!saved && commit.isWritten) throw endedError();
    });
  }

  /** A failure of our own upkeep must not lock out a user who only reads. */
  #isExcusable(error: unknown): MaybePromise<boolean> {
    if (hasCode(error, 'SESSION_ENDED', 'SESSION_HEADERS_SENT')) return true;
    const stage = this.#draft?.stage;
    if ((stage !== 'upkeep' && stage !== 'saved') || this.#destroyed.length > 0) return false;
    if (hasCode(error, 'SESSION_COOKIE_TOO_LARGE', 'SESSION_RECORD_TOO_LARGE')) return true;
    if (!hasCode(error, 'SESSION_STORE_UNAVAILABLE')) return false;
    return (
      this.#draft?.session.record !== undefined ||
      (this.#repository.runner?.answersDespite(error) ?? true)
    );
  }

  #adopt({ cookie, session, upkeep }: ResolvedSession): void {
    const draft = (this.#draft = new PendingSession(
      session,
      session.renewed || session.needsRewrite ? 'upkeep' : 'saved',
    ));
    const tidying = this.rules.tidy(session.contents);
    if (tidying) draft.apply(tidying, draft.stage);
    if (this.isReadOnly) return;
    if (upkeep) draft.apply(upkeep, 'upkeep');
    const ageing = this.rules.age(session.contents);
    if (ageing && this.client.agesFlashdata()) draft.apply(ageing, 'upkeep');
    // The page that is shown now, or the next one, shows the message.
    else if (ageing && this.client.isPrefetch()) draft.hide(this.rules.hideFlashdata);
    this.#outgoing.noteReceived(cookie, session);
  }

  /** A request that may only have missed the live cookie must not replace it with an empty one. */
  #startUnasked(): void {
    if (this.isReadOnly) return;
    const { sess_lazy_create, cookie_samesite, cookie_path } = this.#repository.settings;
    const { client } = this;
    const mayHaveMissed =
      this.#cookie === 'none'
        ? client.mayWithholdCookie(cookie_samesite) || client.isStrayAsset(cookie_path)
        : this.#cookie === 'spared' || client.isBackgroundRequest() || !client.agesFlashdata();
    this.start(sess_lazy_create || mayHaveMissed ? 'tentative' : 'upkeep');
  }

  #beforeChange(): void {
    if (this.isReadOnly) throw readOnlyError();
    if (this.#saving === 'failed') this.#saving = 'idle';
    // No later commit is certain to come.
    if (!this.#outgoing.isSent || this.#isCommitQueued) return;
    this.#isCommitQueued = true;
    queueMicrotask(() => {
      this.#isCommitQueued = false;
      void this.commitAside();
    });
  }

  #hasUnsavedChanges(): boolean {
    const isDue = this.#saving === 'idle' ? this.#hasWork() : this.#saving !== 'failed';
    return isDue || this.#items.live?.hasChanges() === true;
  }

  #hasWork(): boolean {
    return this.#draft?.isDue === true || this.#destroyed.length > 0;
  }

  #fail(error: unknown): never {
    this.#saving = 'failed';
    this.#outgoing.fallBack(error);
    throw error;
  }
}

function warnOfAddress(site: Choices): void {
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

function endedError(): SessionError {
  return new SessionError(
    'SESSION_ENDED',
    "This request's session changes were dropped: while it ran, the session expired, or another " +
      'request destroyed or regenerated it. To act on that, await sess_write() and catch this.',
  );
}

import { ageFlashdata, type Change } from './changes';
import { newDraft, type Draft } from './draft';
import { hasCode, SessionError } from './errors';
import type { OpenedCookie } from './formats/format';
import type { Client } from './http/client';
import { cookieValues } from './http/cookies';
import { randomId, regeneratedId } from './ids';
import type { Observer } from './observer';
import { OutgoingCookie } from './outgoing';
import { isDueForIdChange, reasonToRefuse } from './rules';
import type { Runtime } from './runtime';
import { andThen, end, inCookie, load, save } from './seam';
import type { Admission, LoadedSession, NowOrLater } from './seam';
import type { CI_Session } from './session';
import type { BuiltIns, RejectionReason, SessionState } from './state';

/** The life of one request's session: opened from a cookie, changed by the route, committed. */
export class Lifecycle implements Admission {
  readonly session: CI_Session;
  readonly runtime: Runtime;
  readonly client: Client;
  readonly isReadOnly: boolean;
  readonly #observer: Observer;
  readonly #outgoing: OutgoingCookie;
  #draft: Draft | undefined;
  #ended: Draft[] = [];
  #saving: Promise<void> | undefined;
  /** The last save failed and someone knows, so only a new change or sess_write() tries again. */
  #hasFailed = false;
  #lastReported: unknown;

  constructor(runtime: Runtime, client: Client, observer: Observer, isReadOnly = false) {
    this.runtime = runtime;
    this.client = client;
    this.isReadOnly = isReadOnly;
    this.#observer = observer;
    this.session = new runtime.Driver(this);
    this.#outgoing = new OutgoingCookie(runtime, this.session[inCookie]);
  }

  /** Undefined before it is opened, and after sess_destroy(). */
  get state(): SessionState | undefined {
    return this.#draft;
  }

  /** The value for Set-Cookie, if the browser needs one. Empty to expire the cookie. */
  get cookie(): string | undefined {
    return this.#outgoing.value;
  }

  get isPending(): boolean {
    return this.#saving !== undefined || (!this.#hasFailed && this.#hasWork());
  }

  /** Resumes the session of the first cookie that counts, or else starts one. */
  open(): NowOrLater<void> {
    const { cookieName } = this.runtime.settings;
    return this.#tryCookies(cookieValues(this.client.cookieHeader(), cookieName), 0);
  }

  start(isWanted: boolean): Draft {
    const { format } = this.runtime;
    const builtIns = {
      session_id: randomId(),
      ip_address: this.client.address(),
      user_agent: this.client.agent(),
      last_activity: format.now(),
    };
    const state = { builtIns, contents: format.newContents() };
    return (this.#draft = newDraft(state, builtIns.session_id, isWanted));
  }

  refuse(state: SessionState): RejectionReason | undefined {
    return reasonToRefuse(state, this.client, this.runtime.settings, this.runtime.format.now());
  }

  renew(builtIns: BuiltIns): BuiltIns | undefined {
    const { settings, format, ids } = this.runtime;
    const now = format.now();
    if (this.isReadOnly || !isDueForIdChange(builtIns, this.client, settings, now)) return;
    return { ...builtIns, session_id: ids.successorId(builtIns.session_id), last_activity: now };
  }

  /** Applies a route's changes. Only those that add something start a session. */
  change(changes: readonly Change[], adds: boolean): void {
    this.#beforeChange();
    if (changes.length === 0 || !(adds || this.#draft?.isWanted)) return;
    const draft = this.#draft ?? this.start(true);
    for (const change of changes) {
      change(draft.contents);
      draft.changes.push(change);
    }
    draft.isWritten = draft.isWanted = draft.isDue = true;
    this.#afterChange();
  }

  destroy(): void {
    this.#beforeChange();
    if (this.#draft) this.#ended.push(this.#draft);
    this.#draft = undefined;
    this.#afterChange();
  }

  create(): void {
    this.destroy();
    this.start(!this.runtime.settings.sess_lazy_create);
  }

  regenerate(): void {
    const draft = this.#draft;
    if (!draft) return this.create();
    this.#beforeChange();
    draft.newId = regeneratedId(draft.builtIns.session_id);
    draft.builtIns = { ...draft.builtIns, session_id: draft.newId };
    draft.isDue = draft.isWanted ||= !this.runtime.settings.sess_lazy_create;
    this.#afterChange();
  }

  /** Saves step by step until nothing is left, and throws whatever went wrong. */
  write(): NowOrLater<void> {
    if (this.#saving) return this.#saving.then(() => this.write());
    if (!this.#hasWork()) return;
    try {
      const step = this.#ended[0] ? this.#end(this.#ended[0]) : this.#save(this.#draft!);
      this.#saving = step
        ?.catch((error: unknown) => this.#fail(error))
        .finally(() => (this.#saving = undefined));
    } catch (error) {
      this.#fail(error);
    }
    return this.write();
  }

  /** The save that happens unasked. It throws only what should fail the response. */
  commit(): NowOrLater<void> {
    if (!this.isPending) return;
    const isHousekeeping = !this.#draft?.isWritten && !this.#draft?.newId;
    const judge = (error: unknown): void => {
      // Failing a request that stored nothing would lock the user out until the session expired.
      const isTooLarge = hasCode(error, 'SESSION_COOKIE_TOO_LARGE', 'SESSION_RECORD_TOO_LARGE');
      if (isTooLarge && isHousekeeping) return this.report(error);
      if (!hasCode(error, 'SESSION_ENDED', 'SESSION_HEADERS_SENT')) throw error;
      this.report(error);
    };
    try {
      return this.write()?.catch(judge);
    } catch (error) {
      return judge(error);
    }
  }

  /** The last moment for a cookie. If the route is not done yet, a save starts behind it. */
  beforeHeaders(): void {
    if (this.isPending) {
      this.#commitInBackground();
      if (this.#saving) this.#outgoing.anticipate(this.#draft?.isDue ? this.#draft : undefined);
    }
    this.noteHeadersSent();
  }

  noteHeadersSent(): void {
    this.#outgoing.isSent = true;
  }

  /** Several parties may have waited for one save, and the app should hear of it once. */
  report(error: unknown): void {
    if (error !== this.#lastReported) this.#observer.failed((this.#lastReported = error));
  }

  #tryCookies(values: string[], index: number): NowOrLater<void> {
    const value = values[index];
    if (value === undefined) return this.#startUnasked(values.length > 0);
    const cookie = this.runtime.format.openCookie(value);
    if (typeof cookie === 'string') return this.#tryNext(cookie, values, index);
    return andThen(this.refuse(cookie) ?? this.session[load](cookie, this), (found) =>
      typeof found === 'string' ? this.#tryNext(found, values, index) : this.#adopt(cookie, found),
    );
  }

  #tryNext(reason: RejectionReason, values: string[], index: number): NowOrLater<void> {
    this.#observer.rejected(reason);
    return this.#tryCookies(values, index + 1);
  }

  #adopt(cookie: OpenedCookie, found: LoadedSession): void {
    const draft = (this.#draft = newDraft(found, undefined, true));
    if (this.isReadOnly) return;
    const ageing = ageFlashdata(draft.contents);
    if (ageing && this.client.agesFlashdata()) {
      ageing(draft.contents);
      draft.changes.push(ageing);
    }
    const hasMoved = draft.builtIns.session_id !== cookie.builtIns.session_id;
    this.#outgoing.noteReceived(cookie.text, hasMoved ? found : undefined);
    draft.isDue =
      hasMoved || draft.changes.length > 0 || Boolean(cookie.outdated || found.outdated);
  }

  /** A request that may only have missed the live cookie must not replace it with an empty one. */
  #startUnasked(hadCookie: boolean): void {
    if (this.isReadOnly) return;
    const { sess_lazy_create, cookie_samesite } = this.runtime.settings;
    const mayHaveMissed = hadCookie
      ? this.client.isBackgroundRequest()
      : this.client.mayWithholdCookie(cookie_samesite);
    this.start(!sess_lazy_create && !mayHaveMissed);
  }

  #beforeChange(): void {
    if (!this.isReadOnly) return;
    throw new SessionError(
      'SESSION_READ_ONLY',
      'A session from read() cannot be changed. Change it in an HTTP route, through ctx.session.',
    );
  }

  #afterChange(): void {
    this.#hasFailed = false;
    // No later commit is certain to come.
    if (this.#outgoing.isSent) queueMicrotask(() => this.#commitInBackground());
  }

  #commitInBackground(): void {
    try {
      this.commit()?.catch((error: unknown) => this.report(error));
    } catch (error) {
      this.report(error);
    }
  }

  #hasWork(): boolean {
    return this.#draft?.isDue === true || this.#ended.length > 0;
  }

  #end(draft: Draft): NowOrLater<void> {
    return andThen(this.session[end](draft), () => {
      this.#ended.shift();
      this.#outgoing.expire();
    });
  }

  #save(draft: Draft): NowOrLater<void> {
    const { newId, isWritten } = draft;
    const changes = [...draft.changes];
    if (newId) this.#outgoing.assertDeliverable(newId);
    const commit = { changes, newId, isWritten, isFirst: !draft.wasSaved };
    return andThen(this.session[save](draft, commit), (saved) => {
      this.#outgoing.announce(saved);
      // The route may have gone on while the store was busy.
      draft.changes.splice(0, changes.length);
      draft.wasSaved = true;
      if (saved) draft.record = saved.record;
      if (draft.newId === newId) {
        draft.newId = undefined;
        if (saved) draft.builtIns = saved.builtIns;
      }
      draft.isWritten = draft.changes.length > 0;
      draft.isDue = draft.isWritten || draft.newId !== undefined;
      this.#hasFailed = false;
      if (!saved && isWritten) throw endedError();
    });
  }

  #fail(error: unknown): never {
    this.#hasFailed = true;
    this.#outgoing.fallBack(error);
    throw error;
  }
}

function endedError(): SessionError {
  return new SessionError(
    'SESSION_ENDED',
    "This request's session changes were dropped: while it ran, the session expired, or another " +
      'request destroyed or regenerated it. To act on that, await sess_write() and catch this.',
  );
}

import type { Change } from '../model/changes';
import type { Contents, SessionState } from '../model/state';
import type {
  ChangeSet,
  LoadedSession,
  RequestInfo,
  SaveOutcome,
  Saver,
} from '../storage/repository';

/** Whether a session needs a save, and for whose sake. */
export type SaveStatus =
  /** It is new, and is stored only if the route adds something. */
  | 'lazy'
  /** Nothing has changed since it was read or saved. */
  | 'saved'
  /** Only the library has something to save: a new session, a renewal, or aged flashdata. */
  | 'housekeeping'
  /** The route gave it a new ID, and changed no item. */
  | 'regenerated'
  /** The route changed its items. */
  | 'changed';

/** One request's own copy of a session, with the changes that it has yet to save. */
export class PendingSession {
  /** Whether the route has called `set_expiration()`. */
  setsLifetime = false;
  #changes: Change[] = [];
  #isCopyInSync = true;
  /** Whether a save was started that has not succeeded. */
  #hasUnfinishedSave = false;
  /** What the route sees, if that is less than the session holds. */
  #visible: Contents | undefined;

  constructor(
    readonly session: LoadedSession,
    readonly saver: Saver,
    public status: SaveStatus,
    /** A random ID that this request gave the session, and that is not stored yet. */
    public newId?: string,
  ) {}

  get needsSave(): boolean {
    return this.status !== 'lazy' && this.status !== 'saved';
  }

  /** The session as the route sees it. */
  get view(): SessionState {
    if (!this.#visible) return this.session;
    return { builtIns: this.session.builtIns, contents: this.#visible };
  }

  /** Applies a change to what the route sees, and never to what is saved. */
  hide(change: Change): void {
    const { contents } = this.session;
    this.#visible = {
      ...contents,
      items: new Map(contents.items),
      temp: contents.temp && new Map(contents.temp),
      flashTokens: undefined,
    };
    change(this.#visible);
  }

  /** Applies a change to this copy, and remembers it for the save. */
  apply(change: Change, status: SaveStatus): void {
    if (this.#visible) change(this.#visible);
    change(this.session.contents);
    this.#changes.push(change);
    this.status = status;
  }

  /** What there is to save now. Pass it to `finishSave()` once the repository has answered. */
  startSave(request: RequestInfo, undoSteps: (() => void)[]): ChangeSet {
    const isRetry = this.#hasUnfinishedSave;
    this.#hasUnfinishedSave = true;
    return {
      changes: [...this.#changes],
      hasRouteChanges: this.status === 'changed',
      isCopyInSync: this.#isCopyInSync,
      newId: this.newId,
      isRetry,
      setsLifetime: this.setsLifetime,
      request,
      undoSteps,
    };
  }

  /** Forgets what has been saved. What the route changed while the store was busy stays pending. */
  finishSave(changeSet: ChangeSet, outcome: SaveOutcome): void {
    const saved = outcome === 'ended' ? undefined : outcome;
    this.#hasUnfinishedSave = false;
    this.#changes = this.#changes.slice(changeSet.changes.length);
    // After a merge, the record has other requests' changes too, which this copy lacks.
    this.#isCopyInSync = saved?.contents === this.session.contents;
    if (saved) this.session.record = saved.record;
    if (this.newId === changeSet.newId) {
      this.newId = undefined;
      if (saved) this.session.builtIns = saved.builtIns;
    }
    if (this.#changes.length > 0) this.status = 'changed';
    else this.status = this.newId ? 'regenerated' : 'saved';
  }
}

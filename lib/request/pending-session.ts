import type { Change } from '../model/changes';
import type { Contents, SessionState } from '../model/state';
import type { ChangeSet, LoadedSession } from '../storage/repository';

/** Where a session stands in one request. The last three are due for saving. */
export type Stage =
  /** New, and not worth storing unless the route adds something. */
  | 'tentative'
  | 'saved'
  /** The library has work of its own: a new session, an ID change, flashdata to age. */
  | 'upkeep'
  /** The route gave it a new ID, and changed no item. */
  | 'regenerated'
  | 'written';

/** A session as one request sees it, with what that request has yet to save. */
export class PendingSession {
  /** Whether a save has been started that did not succeed. */
  #isUnsettled = false;
  #changes: Change[] = [];
  #isExact = true;
  /** What the route sees, where that is less than what is stored. */
  #shown: Contents | undefined;

  constructor(
    readonly session: LoadedSession,
    public stage: Stage,
    /** A random ID from this request that is not stored yet. */
    public newId?: string,
  ) {}

  get isDue(): boolean {
    return this.stage !== 'tentative' && this.stage !== 'saved';
  }

  get view(): SessionState {
    return this.#shown ? { builtIns: this.session.builtIns, contents: this.#shown } : this.session;
  }

  hide(hiding: Change): void {
    const { items, temp } = this.session.contents;
    this.#shown = {
      ...this.session.contents,
      items: new Map(items),
      temp: temp && new Map(temp),
      stamps: undefined,
    };
    hiding(this.#shown);
  }

  apply(change: Change, stage: Stage): void {
    if (this.#shown) change(this.#shown);
    change(this.session.contents);
    this.#changes.push(change);
    this.stage = stage;
  }

  toCommit(): ChangeSet {
    const isWritten = this.stage === 'written';
    const isRetry = this.#isUnsettled;
    this.#isUnsettled = true;
    const { newId } = this;
    return { changes: [...this.#changes], isWritten, isExact: this.#isExact, newId, isRetry };
  }

  /** The route may have gone on while the store was busy. */
  settle(commit: ChangeSet, saved: LoadedSession | undefined): void {
    this.#isUnsettled = false;
    this.#changes.splice(0, commit.changes.length);
    this.#isExact = saved?.contents === this.session.contents;
    if (saved) {
      this.session.record = saved.record;
      if (saved.home) Object.assign(this.session, { home: saved.home, origin: saved.origin });
    }
    if (this.newId === commit.newId) {
      this.newId = undefined;
      if (saved) this.session.builtIns = saved.builtIns;
    }
    this.stage = this.#changes.length > 0 ? 'written' : this.newId ? 'regenerated' : 'saved';
  }
}

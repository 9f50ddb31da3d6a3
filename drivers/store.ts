import { hasCode } from '../lib/errors';
import type { Lifecycle } from '../lib/lifecycle';
import type { Runtime } from '../lib/runtime';
import { end, inCookie, load, save } from '../lib/seam';
import type { Admission, Commit, LoadedSession } from '../lib/seam';
import { CI_Session } from '../lib/session';
import type { RejectionReason, SessionState } from '../lib/state';

/**
 * The base of the drivers that keep items on a server. A subclass adds a static `openStore()` that
 * returns a `SessionStore`, and gets merging, ID changes, timeouts and collection from here.
 */
export abstract class StoreDriver extends CI_Session {
  readonly #runtime: Runtime;

  constructor(life: Lifecycle) {
    super(life);
    this.#runtime = life.runtime;
  }

  get [inCookie](): boolean {
    return false;
  }

  [load](cookie: SessionState, rules: Admission): Promise<LoadedSession | RejectionReason> {
    const { supervisor, records } = this.#runtime.server!;
    return supervisor
      .run((deadline) => records.resume(cookie.builtIns, rules, deadline))
      .catch((error: unknown) => {
        if (!hasCode(error, 'SESSION_RECORD_UNREADABLE')) throw error;
        rules.report(error);
        return 'malformed';
      });
  }

  [save](session: LoadedSession, commit: Commit): Promise<LoadedSession | undefined> {
    const { supervisor, records } = this.#runtime.server!;
    const { record, builtIns } = session;
    const { changes, newId, isWritten } = commit;
    return supervisor.run(async (deadline) => {
      if (!record) return records.create(session, deadline);
      const saved = await records.update(session as Required<LoadedSession>, commit, deadline);
      if (saved || !newId || !isWritten) return saved;
      // A login whose session ended meanwhile, as after a double click. It stands, with its own
      // writes alone, so nothing of the ended session comes back.
      const contents = this.#runtime.format.newContents();
      for (const change of changes) change(contents);
      return records.create({ builtIns, contents }, deadline);
    });
  }

  async [end]({ record }: LoadedSession): Promise<void> {
    const { supervisor, records } = this.#runtime.server!;
    if (record) await supervisor.run((deadline) => records.destroy(record, deadline));
  }
}

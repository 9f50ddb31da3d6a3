import type { Settings } from '../config/settings';
import type { Client } from '../http/client';
import { isHalfExpired, isLifetimeRunningOut, refreshInterval } from '../model/expiry';
import { IdChain } from '../model/ids';
import { timeOfRotation, type SessionState } from '../model/state';

/*
 * A session that is in use is renewed: `last_activity` becomes now, so its idle time starts again.
 * There are two kinds of renewal.
 *
 * - A rotation also gives it a new ID, which is computed from the old one (see `IdChain`). It is due
 *   after `sess_time_to_update`, but an AJAX request puts it off (see `#mayRotate()`).
 * - A refresh keeps the ID. It is for settings that turn rotation off, for a session whose own
 *   lifetime is short, and under versions 3 and 4 for an AJAX request to a server-side driver.
 *
 * This file only decides what is due. The repository stores the result, and grace.ts says for how
 * long the previous ID goes on working. The repository does not ask when a request is read-only.
 *
 * What must stay true:
 * - A rotation's new ID depends on nothing about the request. So parallel requests all arrive at the
 *   same one.
 * - A refresh changes the record's `user_data`, which is all that a store has to compare. A slower
 *   write would otherwise put the old `last_activity` back.
 */
export class Renewer {
  readonly ids: IdChain;
  /** Whether the previous ID still works after a rotation, so that parallel requests survive one. */
  readonly #hasGrace: boolean;

  constructor(
    private readonly settings: Settings,
    options: { hasGrace: boolean },
  ) {
    this.ids = new IdChain(settings.keys, settings.cookieName);
    this.#hasGrace = options.hasGrace;
  }

  /** The session after its rotation or refresh. Undefined if neither is due. */
  renewIfDue(state: SessionState, client: Client, now: number): SessionState | undefined {
    const due = this.#whatIsDue(state, client, now);
    if (due === 'nothing') return undefined;
    if (due === 'refresh') return this.#refresh(state, now);
    const { builtIns, contents } = state;
    const session_id = this.ids.nextId(builtIns.session_id);
    return {
      builtIns: { ...builtIns, session_id, last_activity: now },
      contents: { ...contents, rotatedAt: undefined, refreshedAt: undefined },
    };
  }

  /**
   * For a request with an earlier ID. Its browser has yet to get the current one, so that must not
   * rotate now. But a session's own lifetime still counts from its last use.
   */
  refreshIfDue(state: SessionState, now: number): SessionState | undefined {
    return isLifetimeRunningOut(state, now) ? this.#refresh(state, now) : undefined;
  }

  #refresh(state: SessionState, now: number): SessionState {
    const { builtIns, contents } = state;
    const rotatedAt = this.settings.changesIds ? timeOfRotation(state) : contents.rotatedAt;
    return {
      builtIns: { ...builtIns, last_activity: now },
      contents: { ...contents, rotatedAt, refreshedAt: now },
    };
  }

  #whatIsDue(state: SessionState, client: Client, now: number): 'rotation' | 'refresh' | 'nothing' {
    const { settings } = this;
    const idleTime = now - state.builtIns.last_activity;
    if (!settings.changesIds) {
      return idleTime > refreshInterval(settings, state.contents.lifetime) ? 'refresh' : 'nothing';
    }

    const idAge = now - timeOfRotation(state);
    if (idAge > settings.sess_time_to_update && this.#mayRotate(idAge, client)) return 'rotation';
    // Where grace cannot be stored, as in a cookie, neither can `rotatedAt`. After each refresh the ID
    // would then look new, and it would never rotate. So such a session rotates now.
    if (isLifetimeRunningOut(state, now)) return this.#hasGrace ? 'refresh' : 'rotation';
    // In CodeIgniter 3 and 4 an AJAX request keeps the session alive, and in version 2 it does not.
    const ajaxCountsAsUse = settings.ci_version > 2 && this.#hasGrace;
    return ajaxCountsAsUse && idleTime > settings.sess_time_to_update ? 'refresh' : 'nothing';
  }

  /**
   * CodeIgniter never rotates on an AJAX request. We do once the ID is half way to expiry, so that
   * a page which only sends those stays signed in. Without grace, `fetch()` waits just as long.
   */
  #mayRotate(idAge: number, client: Client): boolean {
    if (isHalfExpired(this.settings, idAge)) return true;
    return this.#hasGrace ? !client.isAjax() : !client.isBackgroundRequest();
  }
}

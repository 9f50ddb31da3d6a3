import type { Settings } from '../config/settings';
import type { Client } from '../http/client';
import { isHalfExpired, refreshInterval } from '../model/expiry';
import { IdChain } from '../model/ids';
import { timeOfRotation, type SessionState } from '../model/state';

/*
 * A session that is in use is renewed: `last_activity` becomes now, so its idle time starts again.
 * There are two kinds of renewal.
 *
 * - A rotation also gives it a new ID, which is computed from the old one (see `IdChain`). The first
 *   request after `sess_time_to_update` does that.
 * - A refresh keeps the ID. It is for settings that turn rotation off, and under versions 3 and 4
 *   for an AJAX request to a server-side driver.
 *
 * This file only decides what is due. The repository stores the result, and grace.ts says for how
 * long the previous ID goes on working.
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
    const { settings } = this;
    const { builtIns, contents } = state;
    const idleTime = now - builtIns.last_activity;
    if (!settings.changesIds) {
      if (idleTime <= refreshInterval(settings)) return undefined;
      return { builtIns: { ...builtIns, last_activity: now }, contents };
    }

    const rotatedAt = timeOfRotation(state);
    const idAge = now - rotatedAt;
    if (idAge <= settings.sess_time_to_update) return undefined;
    if (this.#mayRotate(idAge, client)) {
      const session_id = this.ids.nextId(builtIns.session_id);
      return {
        builtIns: { ...builtIns, session_id, last_activity: now },
        contents: { ...contents, rotatedAt: undefined },
      };
    }

    // In CodeIgniter 3 and 4 an AJAX request keeps the session alive, and in version 2 it does not.
    const ajaxCountsAsUse = settings.ci_version > 2 && this.#hasGrace;
    if (!ajaxCountsAsUse || idleTime <= settings.sess_time_to_update) return undefined;
    return { builtIns: { ...builtIns, last_activity: now }, contents: { ...contents, rotatedAt } };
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

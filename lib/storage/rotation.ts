import type { Settings } from '../config/settings';
import type { Format } from '../formats/format';
import type { Client } from '../http/client';
import { IdChain } from '../model/ids';
import { timeOfRotation, type RejectionReason, type SessionState } from '../model/state';

/** Who may resume a session, for how long, and when its ID changes. */
export class Lifetime {
  readonly ids: IdChain;

  constructor(
    private readonly settings: Settings,
    private readonly format: Format,
    /** Whether parallel requests and lost responses are sure to survive an ID change. */
    private readonly isChangeSafe: boolean,
  ) {
    this.ids = new IdChain(settings.keys, settings.cookieName);
  }

  /** Why this client may not resume this session, if there is a reason. */
  refuse({ builtIns, contents }: SessionState, client: Client): RejectionReason | undefined {
    const { settings } = this;
    const now = this.format.now();
    const longest = settings.sess_absolute_expiration;
    if (builtIns.last_activity + settings.sess_expiration < now) return 'expired';
    if (longest > 0 && contents.created + longest < now) return 'expired';
    if (settings.sess_match_ip && !client.isAt(builtIns.ip_address)) return 'ip_address';
    if (!settings.sess_match_useragent) return undefined;
    const agent = client.agent();
    const isMatch = agent === builtIns.user_agent || agent.trim() === builtIns.user_agent.trim();
    return isMatch ? undefined : 'user_agent';
  }

  /** The session with its idle time started again, and as a rule a new ID, if that is due. */
  renew(state: SessionState, client: Client): SessionState | undefined {
    const { builtIns, contents } = state;
    const { changesIds, sess_time_to_update, ci_version } = this.settings;
    const now = this.format.now();
    const idle = now - builtIns.last_activity;
    if (!changesIds) {
      const isDue = idle > renewalPeriod(this.settings);
      return isDue ? { builtIns: { ...builtIns, last_activity: now }, contents } : undefined;
    }

    const rotated = timeOfRotation(state);
    if (now - rotated <= sess_time_to_update) return undefined;
    if (!this.#leavesIdAlone(now - rotated, client)) {
      const session_id = this.ids.nextId(builtIns.session_id);
      return {
        builtIns: { ...builtIns, session_id, last_activity: now },
        contents: { ...contents, rotated: undefined },
      };
    }
    // In CodeIgniter 3 and 4 an AJAX request keeps the session alive, and in version 2 it does not.
    const countsAsUse = ci_version > 2 && this.isChangeSafe && idle > sess_time_to_update;
    if (!countsAsUse) return undefined;
    return { builtIns: { ...builtIns, last_activity: now }, contents: { ...contents, rotated } };
  }

  /** CodeIgniter's AJAX requests never change the ID. Here they do once it is half way to expiry. */
  #leavesIdAlone(idAge: number, client: Client): boolean {
    if (idAge >= this.settings.sess_expiration / 2) return false;
    return this.isChangeSafe ? client.isAjax() : client.isBackgroundRequest();
  }
}

/** Seconds between renewals that keep the ID: about a minute, and less for a short session. */
export function renewalPeriod({ sess_expiration }: Settings): number {
  return Math.min(59, Math.floor(sess_expiration / 10));
}

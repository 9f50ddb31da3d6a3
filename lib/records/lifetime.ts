import type { Settings } from '../config/settings';
import type { Format } from '../formats/format';
import type { Client } from '../http/client';
import { IdChain } from '../model/ids';
import type { BuiltIns, RejectionReason, SessionState } from '../model/state';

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

  /** The built-in items after a renewal, which as a rule changes the ID, if one is due. */
  renew(builtIns: BuiltIns, client: Client): BuiltIns | undefined {
    const now = this.format.now();
    const age = now - builtIns.last_activity;
    const { changesIds, sess_time_to_update } = this.settings;
    if (age <= (changesIds ? sess_time_to_update : renewalPeriod(this.settings))) return undefined;
    if (this.#leavesChangeToPage(age, client)) return undefined;
    const session_id = changesIds ? this.ids.successorId(builtIns.session_id) : builtIns.session_id;
    return { ...builtIns, session_id, last_activity: now };
  }

  #leavesChangeToPage(age: number, client: Client): boolean {
    if (age >= this.settings.sess_expiration / 2) return false;
    if (!this.isChangeSafe) return client.isBackgroundRequest();
    // CodeIgniter's own AJAX requests never change the ID, so those wait for one more period.
    return (
      this.settings.changesIds && age <= 2 * this.settings.sess_time_to_update && client.isAjax()
    );
  }
}

/** Seconds between renewals that keep the ID: about a minute, and less for a short session. */
export function renewalPeriod({ sess_expiration }: Settings): number {
  return Math.min(59, Math.floor(sess_expiration / 10));
}

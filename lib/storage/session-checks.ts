import type { Settings } from '../config/settings';
import type { Client } from '../http/client';
import { isExpired } from '../model/expiry';
import type { RejectionReason, SessionState } from '../model/state';

/** Why this client may not resume this session. Undefined if it may. */
export function reasonToReject(
  state: SessionState,
  client: Client,
  settings: Settings,
  now: number,
): RejectionReason | undefined {
  const { ip_address, user_agent } = state.builtIns;
  if (isExpired(settings, state, now)) return 'expired';
  if (settings.sess_match_ip && !client.isAt(ip_address)) return 'ip_address';
  if (settings.sess_match_useragent && !isSameAgent(client.agent(), user_agent))
    return 'user_agent';
  return undefined;
}

/** CodeIgniter trims both agents before it compares them. */
function isSameAgent(a: string, b: string): boolean {
  return a === b || a.trim() === b.trim();
}

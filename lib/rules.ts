import type { Settings } from './config/settings';
import type { Client } from './http/client';
import type { BuiltIns, RejectionReason, SessionState } from './state';

/** Why this client may not resume this session, if there is a reason. */
export function reasonToRefuse(
  { builtIns, contents }: SessionState,
  client: Client,
  settings: Settings,
  now: number,
): RejectionReason | undefined {
  const lifetime = settings.sess_absolute_expiration;
  if (builtIns.last_activity + settings.sess_expiration < now) return 'expired';
  if (lifetime > 0 && contents.created + lifetime < now) return 'expired';
  if (settings.sess_match_ip && builtIns.ip_address !== client.address()) return 'ip_address';
  if (!settings.sess_match_useragent) return undefined;
  const agent = client.agent();
  const isMatch = agent === builtIns.user_agent || agent.trim() === builtIns.user_agent.trim();
  return isMatch ? undefined : 'user_agent';
}

export function isDueForIdChange(
  builtIns: BuiltIns,
  client: Client,
  settings: Settings,
  now: number,
): boolean {
  const age = now - builtIns.last_activity;
  if (age <= settings.sess_time_to_update) return false;
  return age >= settings.sess_expiration / 2 || !client.isBackgroundRequest();
}

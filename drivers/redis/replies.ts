/** Whether the server itself has refused a command, so that the connection is known to work. */
export function isReplyError(error: unknown): error is Error {
  return error instanceof Error && error.name === 'ReplyError';
}

/** Whether ioredis has refused to send a command, because it is changing to the server's new address. */
export function isHandoffError(error: unknown): boolean {
  return !isReplyError(error) && /during a connection handoff/.test(String(error));
}

/** Whether a write was refused because the server is a replica. */
export function isReplicaError(error: unknown): boolean {
  return /\bREADONLY\b/.test(String(error));
}

/**
 * Whether a command was refused, before it did anything, because its keys are in several slots. Some
 * hosted clusters stand behind one address, and look like a single server until they say this.
 */
export function isCrossSlotError(error: unknown): boolean {
  return isReplyError(error) && /CROSSSLOT|same (hash ?)?slot/i.test(error.message);
}

/** Whether Redis has refused the password. Before Redis 6 that had no code of its own. */
export function isPasswordError(error: unknown): boolean {
  return isReplyError(error) && /^WRONGPASS\b|invalid password/.test(error.message);
}

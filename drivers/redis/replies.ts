/** Whether the server itself has refused a command, so that the connection is known to work. */
export function isReplyError(error: unknown): error is Error {
  return error instanceof Error && error.name === 'ReplyError';
}

/** Whether a write was refused because the server is a replica. */
export function isReplicaError(error: unknown): boolean {
  return /\bREADONLY\b/.test(String(error));
}

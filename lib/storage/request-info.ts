import type { Client } from '../http/client';
import type { RejectionReason } from '../model/state';

/** The request for which a session is being loaded, and what the loader can tell it. */
export interface RequestInfo {
  readonly client: Client;
  /** If so, loading must write nothing, since no response could carry a new cookie. */
  readonly isReadOnly: boolean;
  /** Sends an error to the app's `error` event, without failing the request. */
  reportError(error: unknown): void;
  /** Tells the app that a cookie with this value did not count. */
  reportRejection(reason: RejectionReason, cookieValue: string): void;
  /** Emits another event on the app. */
  emit(event: string): void;
  /** Says that the browser's cookie may be valid elsewhere, so an empty session must not replace it. */
  keepCookie(): void;
}

/** The same client, for a lookup that writes nothing and tells nobody. */
export function readOnlyRequest({ client }: RequestInfo): RequestInfo {
  const ignore = (): void => {};
  return {
    client,
    isReadOnly: true,
    reportError: ignore,
    reportRejection: ignore,
    emit: ignore,
    keepCookie: ignore,
  };
}

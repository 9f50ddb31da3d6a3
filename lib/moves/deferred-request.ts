import type { Client } from '../http/client';
import type { RejectionReason } from '../model/state';
import type { RequestInfo } from '../storage/repository';

/** The reasons that any set-up gives for another's cookie. Each says less than the one before. */
const VAGUE_REASONS: RejectionReason[] = ['unknown_id', 'signature', 'malformed'];

/**
 * A request whose rejections are held back, since another set-up may still take the cookie. If
 * several reject one value, the app hears only the reason that says the most.
 */
export class DeferredRequest implements RequestInfo {
  readonly client: Client;
  readonly isReadOnly: boolean;
  readonly #reasons = new Map<string, RejectionReason>();

  constructor(private readonly request: RequestInfo) {
    this.client = request.client;
    this.isReadOnly = request.isReadOnly;
  }

  reportRejection(reason: RejectionReason, value: string): void {
    const known = this.#reasons.get(value);
    const saysMore = !known || VAGUE_REASONS.indexOf(reason) < VAGUE_REASONS.indexOf(known);
    if (saysMore) this.#reasons.set(value, reason);
  }

  forgetRejection(value: string): void {
    this.#reasons.delete(value);
  }

  valuesRejectedAs(reason: RejectionReason): string[] {
    return [...this.#reasons.keys()].filter((value) => this.#reasons.get(value) === reason);
  }

  /** Passes on the rejections that still stand. */
  reportRejections(): void {
    for (const [value, reason] of this.#reasons) this.request.reportRejection(reason, value);
  }

  reportError(error: unknown): void {
    this.request.reportError(error);
  }

  emit(event: string): void {
    this.request.emit(event);
  }

  keepCookie(): void {
    this.request.keepCookie();
  }
}

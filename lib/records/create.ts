import type { Deadline, SessionRecord, SessionStore } from '../model/store';

/** The method of a store that has a quicker way to insert under a random ID. */
export const CREATE: unique symbol = Symbol('create');

export interface CreatingStore extends SessionStore {
  /** Nobody else knows the ID, so whatever is under it is from an earlier try, and gives way. */
  [CREATE]?(record: SessionRecord, ttl: number, deadline: Deadline): Promise<void>;
}

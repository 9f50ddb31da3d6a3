import type { SessionRecord } from '../model/store';

/**
 * Records that are first stored under a random ID. Nobody else knows that ID, so the store
 * may take a quicker way, and whatever is there is from an earlier try and gives way.
 */
export const underRandomId: WeakSet<SessionRecord> = new WeakSet();

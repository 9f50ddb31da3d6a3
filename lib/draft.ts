import type { Change } from './changes';
import type { LoadedSession } from './seam';

/** A session as one request sees it, with what that request has yet to save. */
export interface Draft extends LoadedSession {
  changes: Change[];
  /** A random ID from this request that is not stored yet. */
  newId: string | undefined;
  /** Whether the route has changed anything since the last save. */
  isWritten: boolean;
  isDue: boolean;
  wasSaved: boolean;
  /** False until something makes a new session worth storing. */
  isWanted: boolean;
}

export function newDraft(from: LoadedSession, newId: string | undefined, isWanted: boolean): Draft {
  return {
    builtIns: from.builtIns,
    contents: from.contents,
    outdated: from.outdated,
    record: from.record,
    changes: [],
    newId,
    isWritten: false,
    isDue: isWanted,
    wasSaved: false,
    isWanted,
  };
}

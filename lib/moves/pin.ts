import type { Change } from '../model/changes';
import { keepsPin, unixNow, type Contents } from '../model/state';

/*
 * In a rolling deploy, two processes have each other's set-up as `sess_previous`. Each would move
 * a session to its own store at every request, faster than a slow request can follow.
 *
 * So a session that has moved is pinned to its store for a while, and either process serves it
 * there. The processes of that store extend the pin. Once they are all gone, as when a deploy is
 * rolled back, the pin runs out and the session moves again.
 */

/** Seconds that a pin lasts. */
const PIN_TIME = 9 * 60;
/** A pin is extended when fewer seconds than this are left. */
const EXTEND_BELOW = 5 * 60;

export const pin: Change = (contents) => {
  contents.pinnedUntil = unixNow() + PIN_TIME;
};

export function isPinned({ pinnedUntil }: Contents): boolean {
  return pinnedUntil !== undefined && pinnedUntil >= unixNow();
}

/** Whether a session has a pin that is running out, or that ran out a short while ago. */
export function needsNewPin(contents: Contents): boolean {
  return keepsPin(contents) && contents.pinnedUntil! - unixNow() < EXTEND_BELOW;
}

import timers from 'node:timers/promises';

// These two are taken as the package loads, so that an app's fake timers cannot hold back a store.
export const nextTurn: () => Promise<void> = timers.setImmediate;
export const pause: (milliseconds: number) => Promise<void> = timers.setTimeout;

let turn = 0;
let isTurnCounted = false;

/** A number that stays the same until the event loop has gone round. */
export function currentTurn(): number {
  if (!isTurnCounted) {
    isTurnCounted = true;
    void nextTurn().then(() => {
      turn++;
      isTurnCounted = false;
    });
  }
  return turn;
}

import timers from 'node:timers/promises';
import { unavailableError } from '../model/errors';
import type { Deadline } from '../model/store';

/** Taken as the package loads, so that an app's fake timers cannot hold back a read. */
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

/** A deadline that its owner declares passed. */
export class ManualDeadline implements Deadline {
  passed = false;
  #listeners: (() => void)[] = [];

  onPass(listener: () => void): void {
    this.#listeners.push(listener);
  }

  pass(): void {
    this.passed = true;
    for (const listener of this.#listeners) listener();
  }
}

/** Stops work whose request has already been answered with a 503. */
export function checkDeadline(deadline: Deadline): Deadline {
  if (deadline.passed) throw unavailableError('took too long');
  return deadline;
}

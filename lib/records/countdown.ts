import timers from 'node:timers/promises';
import { unavailableError } from '../model/errors';
import type { Deadline } from '../model/store';

/** Taken as the package loads, so that an app's fake timers cannot hold back a read. */
export const nextTurn: () => Promise<void> = timers.setImmediate;
export const pause: (milliseconds: number) => Promise<void> = timers.setTimeout;

/** A deadline that its owner declares passed. */
export class Countdown implements Deadline {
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
export function inTime(deadline: Deadline): Deadline {
  if (deadline.passed) throw unavailableError('took too long');
  return deadline;
}

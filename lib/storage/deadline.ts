import { unavailableError } from '../model/errors';
import type { Deadline } from '../model/store';

/** A deadline that passes when its owner calls `pass()`. */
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

/**
 * Returns the deadline, or throws if it has passed. Call it before each further trip to the store,
 * so that nothing is written for a request that has already had its 503.
 */
export function checkDeadline(deadline: Deadline): Deadline {
  if (deadline.passed) throw unavailableError('took too long');
  return deadline;
}

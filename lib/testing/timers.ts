import timers from 'node:timers';

// The timers are taken as this file loads, so that a test's fake timers cannot stop the check.
export const { setTimeout: startTimer, clearTimeout: stopTimer } = timers;
const { setImmediate } = timers;

export function pause(milliseconds: number): Promise<void> {
  return new Promise((resolve) => startTimer(resolve, milliseconds));
}

/** Lets the event loop go round once. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}

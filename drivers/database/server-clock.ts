import { unixNow } from '../../lib/model/state';

// The library counts by Date.now(), as for every store. If this machine's clock and the server's
// disagree, the times in a column that uses the server's clock are shifted by the difference.

/** Seconds by which the two clocks may seem to differ, since a statement takes time to arrive. */
export const CLOCK_TOLERANCE = 10;
/** This is taken as the package loads, so that an app's fake timers do not pass for a wrong clock. */
const SystemDate = Date;

export function systemTime(): number {
  return Math.floor(new SystemDate().getTime() / 1000);
}

/** The seconds to add to a time of ours to get the server's, given the server's time just now. */
export function serverClockOffset(serverTime: number): number {
  const clocksAgree = Math.abs(serverTime - systemTime()) <= CLOCK_TOLERANCE;
  return clocksAgree ? 0 : serverTime - unixNow();
}

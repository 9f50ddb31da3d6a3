const realNow = Date.now;

/** Stops and moves Date.now(), in seconds. Timers keep running. */
export const clock = {
  now: () => Math.floor(Date.now() / 1000),
  set(seconds) {
    Date.now = () => seconds * 1000;
  },
  advance: (seconds) => clock.set(clock.now() + seconds),
  restore() {
    Date.now = realNow;
  },
};

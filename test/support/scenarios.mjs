import { expect } from 'chai';
import { clock } from './clock.mjs';

const MAGIC = {
  __get: (session, key) => session[key],
  __set: (session, key, value) => void (session[key] = value),
  __isset: (session, key) => (session[key] ?? null) !== null,
};

/** Makes one browser's recorded calls to CodeIgniter 3 or 4, and expects the recorded results. */
export async function replay(browser, requests) {
  const ids = [];
  const normalize = (_, value) => {
    if (typeof value !== 'string' || !/^[0-9a-f]{32}$/.test(value)) return value;
    if (!ids.includes(value)) ids.push(value);
    return `<id ${ids.indexOf(value) + 1}>`;
  };
  for (const { now, calls, results } of requests) {
    clock.set(now);
    const got = await browser.visit((session) =>
      calls.map(([name, ...args]) => {
        const given = structuredClone(args);
        const result = name in MAGIC ? MAGIC[name](session, ...given) : session[name](...given);
        return JSON.parse(JSON.stringify(result ?? null, normalize));
      }),
    );
    expect(got, JSON.stringify(calls)).to.deep.equal(results);
  }
}

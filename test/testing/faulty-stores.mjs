// Stores in memory that each make one mistake.
import { setImmediate as trip } from 'node:timers/promises';

/** A correct store whose calls take one trip each. `change(records, good)` replaces some methods. */
export function memoryStore(change = () => ({}), records = new Map()) {
  const good = {
    read: (ids) => ids.map((id) => records.get(id)).find(Boolean),
    insert(record) {
      if (!records.has(record.session_id)) records.set(record.session_id, record);
    },
    replace(previous, next) {
      if (records.get(previous.session_id)?.user_data !== previous.user_data) return false;
      return put(records, previous, next);
    },
    remove: (id) => records.delete(id),
    collect: (before, limit) => drop(records, (record) => record.last_activity < before, limit),
  };
  const methods = Object.entries({ ...good, ...change(records, good) });
  return Object.fromEntries(
    methods.map(([name, method]) => [name, (...args) => trip().then(() => method(...args))]),
  );
}

function put(records, previous, next) {
  records.delete(previous.session_id);
  records.set(next.session_id, next);
  return true;
}

function drop(records, isChosen, limit) {
  const chosen = [...records.values()].filter(isChosen).slice(0, limit);
  return chosen.filter((record) => records.delete(record.session_id)).length;
}

const matches = (records, previous) =>
  records.get(previous.session_id)?.user_data === previous.user_data;
const moves = (previous, next) => previous.session_id !== next.session_id;

const reading = (change) => (_, good) => ({
  read: (ids) => good.read(ids) && { ...good.read(ids), ...change(good.read(ids)) },
});
const comparing = (simplify) => (records) => ({
  replace(previous, next) {
    const stored = records.get(previous.session_id);
    if (!stored || simplify(stored.user_data) !== simplify(previous.user_data)) return false;
    return put(records, previous, next);
  },
});
const checkingThenWriting = (applies) => (records, good) => ({
  async replace(previous, next) {
    if (!applies(previous, next)) return good.replace(previous, next);
    if (!matches(records, previous)) return false;
    await trip();
    return put(records, previous, next);
  },
});
/** Its calls to replace() wait for each other, but remove() does not wait for them. */
const lockingReplaceOnly = (applies) => (records, good) => {
  const { replace } = checkingThenWriting(applies)(records, good);
  let queue = Promise.resolve();
  return { replace: (previous, next) => (queue = queue.then(() => replace(previous, next))) };
};

/** A store with an expiry of its own. The functions turn a ttl into milliseconds from now. */
export const expiring =
  (onInsert, onReplace = onInsert) =>
  (records, good) => {
    const ends = new Map();
    const expire = () => drop(records, (record) => ends.get(record.session_id) < performance.now());
    return {
      read: (ids) => (expire(), good.read(ids)),
      insert(record, ttl) {
        if (!records.has(record.session_id))
          ends.set(record.session_id, performance.now() + onInsert(ttl));
        good.insert(record);
      },
      replace(previous, next, ttl) {
        expire();
        if (!good.replace(previous, next)) return false;
        const left = ends.get(previous.session_id) - performance.now();
        ends.set(next.session_id, performance.now() + onReplace(ttl, left));
        return true;
      },
    };
  };
const inSeconds = (ttl) => ttl * 1000;

/** Each entry is the mistake, what the error must say, and the methods that make the mistake. */
export const MISTAKES = [
  [
    'fails its own ready()',
    /ready\(\) rejected.*no table/,
    () => ({ ready: () => Promise.reject(new Error('no table')) }),
  ],
  [
    'gives null for no record',
    /null, not a record or undefined/,
    (_, good) => ({ read: (ids) => good.read(ids) ?? null }),
  ],
  [
    'reads only the first ID',
    /every ID.*ID 2 of 2/s,
    (records) => ({ read: ([id]) => records.get(id) }),
  ],
  [
    'reads only the first ten IDs',
    /ID 33 of 64/,
    (_, good) => ({ read: (ids) => good.read(ids.slice(0, 10)) }),
  ],
  [
    'labels a record with the first ID',
    /another session_id/,
    (_, good) => ({ read: (ids) => good.read(ids) && { ...good.read(ids), session_id: ids[0] } }),
  ],
  [
    'reads its IDs backwards, one at a time',
    /order given.*no record/s,
    (records) => ({
      async read(ids) {
        for (const id of ids.toReversed()) {
          if (records.has(id)) return records.get(id);
          await trip();
        }
      },
    }),
  ],
  [
    'gives last_activity as a string',
    /last_activity is the string "\d+", not the number/,
    reading((r) => ({ last_activity: `${r.last_activity}` })),
  ],
  [
    'writes its own last_activity',
    /last_activity is the number/,
    reading(() => ({ last_activity: Date.now() / 1000 })),
  ],
  [
    'gives user_data as a Buffer',
    /user_data is an instance of Buffer/,
    reading((r) => ({ user_data: Buffer.from(r.user_data) })),
  ],
  [
    'gives null for an empty agent',
    /user_agent is null/,
    reading((r) => ({ user_agent: r.user_agent || null })),
  ],
  [
    'cuts an IPv6 address',
    /ip_address.*length 16, expected 45/,
    reading((r) => ({ ip_address: r.ip_address.slice(0, 16) })),
  ],
  [
    'truncates large data',
    /never truncates.*length 60000/s,
    reading((r) => ({ user_data: r.user_data.slice(0, 60000) })),
  ],
  [
    'parses the data and writes it again',
    /exactly.*user_data/s,
    reading((r) => ({ user_data: JSON.stringify(JSON.parse(r.user_data)) })),
  ],
  [
    'overwrites on insert',
    /never overwrites/,
    (records) => ({ insert: (record) => void records.set(record.session_id, record) }),
  ],
  [
    'checks and then inserts',
    /insert\(\) is atomic/,
    (records) => ({
      async insert(record) {
        if (records.has(record.session_id)) return;
        await trip();
        records.set(record.session_id, record);
      },
    }),
  ],
  [
    'always says true on remove',
    /true for an ID that had no record/,
    (records) => ({ remove: (id) => records.delete(id) || true }),
  ],
  [
    'says nothing on remove',
    /undefined, not true or false/,
    (records) => ({ remove: (id) => void records.delete(id) }),
  ],
  [
    'checks and then removes',
    /6 of 6 parallel calls to remove/,
    (records) => ({
      async remove(id) {
        const isThere = records.has(id);
        await trip();
        records.delete(id);
        return isThere;
      },
    }),
  ],
  ['does not compare', /byte for byte.*one digit/s, comparing(() => '')],
  ['ignores case', /only in case/, comparing((data) => data.toLowerCase())],
  ['ignores trailing spaces', /trailing space/, comparing((data) => data.trimEnd())],
  ['compares only the start', /near the end/, comparing((data) => data.slice(0, 1024))],
  [
    'leaves the old ID',
    /nothing under the old ID/,
    (records) => ({
      replace: (previous, next) =>
        matches(records, previous) && Boolean(records.set(next.session_id, next)),
    }),
  ],
  [
    'replaces only the data',
    /a new last_activity/,
    (_, good) => ({
      replace: (previous, next) =>
        good.replace(previous, { ...next, last_activity: previous.last_activity }),
    }),
  ],
  [
    'revives a removed record',
    /never brings back/,
    (records, good) => ({
      replace: (previous, next) =>
        records.has(previous.session_id)
          ? good.replace(previous, next)
          : put(records, previous, next),
    }),
  ],
  ['checks and then replaces', /6 of 6 parallel calls to replace/, checkingThenWriting(() => true)],
  ['checks and then changes the ID', /atomic when it changes the ID/, checkingThenWriting(moves)],
  ['lets a replace undo a remove', /never undoes a remove/, lockingReplaceOnly(() => true)],
  ['lets an ID change undo a remove', /Both resolved to true/, lockingReplaceOnly(moves)],
  [
    'deletes the old ID before it writes the new',
    /During replace\(\), read\(\) gave no record/,
    (records, good) => ({
      async replace(previous, next) {
        if (!moves(previous, next)) return good.replace(previous, next);
        if (!matches(records, previous)) return false;
        records.delete(previous.session_id);
        await trip();
        return put(records, previous, next);
      },
    }),
  ],
  [
    'collects live records',
    /For a live record after collect/,
    (records) => ({
      collect: (before, limit) => drop(records, (r) => r.last_activity > before, limit),
    }),
  ],
  [
    'collects a second early',
    /equal to before/,
    (_, good) => ({ collect: (before, limit) => good.collect(before + 1, limit) }),
  ],
  [
    'collects with no limit',
    /deleted 5 records with a limit of 2/,
    (_, good) => ({ collect: (before) => good.collect(before) }),
  ],
  ['collects nothing', /left 5 expired records/, () => ({ collect: () => 0 })],
  [
    'does not count what it collects',
    /deleted 2 records, and resolved to 0/,
    (_, good) => ({ collect: (...args) => good.collect(...args) && 0 }),
  ],
  ['takes ttl for milliseconds', /at least ttl seconds.*ttl of 60/s, expiring((ttl) => ttl)],
  ['keeps the old ttl on replace', /raised the ttl/, expiring(inSeconds, (_, left) => left)],
  [
    'overflows on a long ttl',
    /63072000/,
    expiring((ttl) => (ttl * 1000 < 2 ** 31 ? ttl * 1000 : 1)),
  ],
];

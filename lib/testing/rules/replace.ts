// The rules on replace(), one call at a time. The library keeps a session's address and agent as
// they were at its start, so no rule has replace() change those two.
import type { SessionRecord } from '../../model/store';
import { isAccepted, StoreFault, type CheckedStore } from '../checked-store';
import {
  dataOfLength,
  dataWith,
  LARGE_DATA,
  ORDINARY_DATA,
  neighbourOf,
  newRecord,
  withNewData,
  withNewId,
} from '../records';
import type { Rule } from '../rule';

const LONG = 'x'.repeat(3900);

/** Pairs that a loose comparison takes for equal: how they differ, what is stored, and `previous`. */
const NEAR_MATCHES: [string, string, string][] = [
  ['in one digit', dataWith('1'), dataWith('2')],
  ['only in case', dataWith('Ada'), dataWith('ada')],
  ['only by a trailing space', dataWith('a'), `${dataWith('a')} `],
  ['only by a trailing space', `${dataWith('a')} `, dataWith('a')],
  ["only by a wildcard of SQL's LIKE", dataWith('a'), dataWith('_')],
  ['only near the end of a long text', dataWith(`${LONG}1`), dataWith(`${LONG}2`)],
];

export const REPLACE_RULES: Rule[] = [
  {
    text: 'replace() puts next in place of an unchanged record, and resolves to true.',
    async check(store) {
      let record = newRecord();
      const neighbour = neighbourOf(record);
      await store.insert(record);
      await store.insert(neighbour);
      const changes: [string, Partial<SessionRecord>][] = [
        ['longer user_data', { user_data: dataOfLength(ORDINARY_DATA) }],
        ['shorter user_data', { user_data: dataWith(`'"\\ $& %s ? :a`) }],
        ['a new last_activity', { last_activity: record.last_activity + 1 }],
      ];
      for (const [what, fields] of changes) {
        const next = { ...record, ...fields };
        await expectReplaced(store, record, next, `replace() with ${what}`);
        record = next;
      }
      // MySQL may count only rows that changed, so the library takes either result for this call.
      await store.replace(record, record);
      await store.expectStored(record, 'After replace() with no change');
      await store.expectStored(neighbour, 'After replace() of another ID');
    },
  },
  {
    text: 'replace() stores a large record whole, or rejects it. It never truncates.',
    async check(store) {
      const record = newRecord();
      const next = { ...record, user_data: dataOfLength(LARGE_DATA) };
      await store.insert(record);
      const isStored = await isAccepted(store.replace(record, next));
      if (isStored) await store.expectStored(next, 'After replace()');
      else await store.expectStored(record, 'After replace() rejected');
    },
  },
  {
    text: 'replace() with a new ID moves the record, and leaves nothing under the old ID.',
    async check(store) {
      let record = newRecord();
      await store.insert(record);
      for (const next of [withNewId(record), withNewData(withNewId(record))]) {
        await expectReplaced(store, record, next, 'replace() with a new ID');
        await store.expectAbsent(record, 'For the old ID');
        record = next;
      }
    },
  },
  {
    text: 'replace() compares user_data byte for byte. If it differs, it changes nothing and resolves to false.',
    async check(store) {
      for (const [how, stored, outdated] of NEAR_MATCHES) {
        const record = newRecord({ user_data: stored });
        const previous = { ...record, user_data: outdated };
        await store.insert(record);
        for (const next of [withNewData(record), withNewId(previous)]) {
          if (await store.replace(previous, next)) {
            throw new StoreFault(`replace() resolved to true for user_data that differs ${how}.`);
          }
          const when = 'After replace() resolved to false';
          await store.expectStored(record, when);
          if (next.session_id !== record.session_id) await store.expectAbsent(next, when);
        }
      }
    },
  },
  {
    text: 'replace() never brings back a record that was removed. It resolves to false.',
    async check(store) {
      const record = newRecord();
      await store.insert(record);
      await store.remove(record.session_id);
      for (const next of [record, withNewData(record), withNewId(record)]) {
        if (await store.replace(record, next)) {
          throw new StoreFault('replace() resolved to true after remove().');
        }
        await store.expectAbsent(next, 'After remove() and then replace()');
      }
    },
  },
];

async function expectReplaced(
  store: CheckedStore,
  previous: SessionRecord,
  next: SessionRecord,
  call: string,
): Promise<void> {
  if (!(await store.replace(previous, next))) throw new StoreFault(`${call} resolved to false.`);
  await store.expectStored(next, `After ${call}`);
}

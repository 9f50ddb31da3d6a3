// The rules on ready(), read(), insert() and remove(), one call at a time.
import { isAccepted, StoreFault } from '../checked-store';
import {
  dataOfLength,
  dataWith,
  difference,
  LARGE_DATA,
  ORDINARY_DATA,
  neighbourOf,
  newRecord,
  relatedId,
  withNewData,
} from '../records';
import type { Rule } from '../rule';

/** The most IDs that the library passes to one read. */
const IDS_PER_READ = 64;
const PRINTABLE_ASCII = String.fromCharCode(...Array.from({ length: 95 }, (_, i) => 32 + i));

export const STORAGE_RULES: Rule[] = [
  {
    text: 'ready() resolves when the store is fit for use.',
    check: (store) => store.ready(),
  },
  {
    text: 'read() resolves to undefined when none of the IDs has a record.',
    check: (store) => store.expectAbsent(newRecord(), 'For an ID that was never stored'),
  },
  {
    text: 'read() gives back exactly the record that insert() got.',
    async check(store) {
      const records = [
        newRecord(),
        newRecord({ ip_address: '', user_agent: '' }),
        newRecord({ user_agent: '007' }),
        newRecord({
          ip_address: '0000:0000:0000:0000:0000:ffff:192.168.100.200',
          user_agent: PRINTABLE_ASCII.padEnd(120, 'x'),
        }),
        newRecord({ user_agent: 'cut after a space ', user_data: `${dataWith(PRINTABLE_ASCII)} ` }),
        // Parsing this JSON and writing it again changes it in several ways.
        newRecord({ user_data: '{"v":1,"b":"\\u00e9\\u0000\\n$&%41", "a":1.0,"2":[],"1":{}}' }),
        newRecord({ user_data: dataOfLength(ORDINARY_DATA) }),
      ];
      for (const record of records) {
        await store.insert(record);
        await store.expectStored(record, 'After insert()');
      }
    },
  },
  {
    text: 'insert() stores a large record whole, or rejects it. It never truncates.',
    async check(store) {
      const record = newRecord({ user_data: dataOfLength(LARGE_DATA) });
      const isStored = await isAccepted(store.insert(record));
      if (isStored) await store.expectStored(record, 'After insert()');
      else await store.expectAbsent(record, 'After insert() rejected');
    },
  },
  {
    text: 'read() looks under every ID that it is given, and under no other.',
    async check(store) {
      const record = newRecord();
      await store.insert(record);
      await store.expectAbsent(neighbourOf(record), 'For an ID with another last digit');
      for (const count of [2, IDS_PER_READ]) {
        const unused = Array.from({ length: count }, () => relatedId(record.session_id));
        const foundForNone = difference(await store.read(...unused), undefined);
        if (foundForNone) throw new StoreFault(`For unused IDs, read() gave ${foundForNone}.`);
        for (const place of new Set([0, count / 2, count - 1])) {
          const found = difference(
            await store.read(...unused.with(place, record.session_id)),
            record,
          );
          if (!found) continue;
          throw new StoreFault(
            `With the record under ID ${place + 1} of ${count}, read() gave ${found}.`,
          );
        }
      }
    },
  },
  {
    text: 'insert() never overwrites a record that is there. It may ignore the call, or reject.',
    async check(store) {
      const record = newRecord();
      await store.insert(record);
      const second = { ...withNewData(record), last_activity: record.last_activity + 1 };
      await isAccepted(store.insert(second));
      await store.expectStored(record, 'After a second insert() under the same ID');
    },
  },
  {
    text: 'remove() deletes one record, and resolves to whether there was one.',
    async check(store) {
      const record = newRecord();
      const neighbour = neighbourOf(record);
      await store.insert(record);
      await store.insert(neighbour);
      await store.expectStored(record, 'Before remove()');
      if (!(await store.remove(record.session_id))) {
        throw new StoreFault('remove() resolved to false for a record that was there.');
      }
      await store.expectAbsent(record, 'After remove()');
      await store.expectStored(neighbour, 'After remove() of another ID');
      for (const id of [record.session_id, relatedId(record.session_id)]) {
        if (!(await store.remove(id))) continue;
        throw new StoreFault('remove() resolved to true for an ID that had no record.');
      }
    },
  },
];

// The rules on collect() and on ttl. To leave other records alone, collect() is never given a time
// after the first second of 1970. The records that it should delete have a last_activity of 0.
import type { SessionRecord } from '../../model/store';
import { StoreFault, together, type CheckedStore } from '../checked-store';
import { newRecord, withNewData, withNewId } from '../records';
import type { Rule } from '../rule';
import { pause } from '../timers';

const BEFORE = 1;
const LIMIT = 2;
const EXPIRED_RECORDS = 5;
const MAX_COLLECT_CALLS = 1000;
const ATTEMPTS = 3;

const ONE_MINUTE = 60;
/** The lifetime under `sess_expiration: 0`. It is too long for setTimeout() and for Memcached. */
const TWO_YEARS = 2 * 365 * 24 * 60 * 60;
/** Milliseconds after which a ttl of 1 has run out, even in a store that counts whole seconds. */
const WAIT = 2100;

export const COLLECT_RULES: Rule[] = [
  {
    text:
      'collect() deletes up to limit records whose last_activity is below before, ' +
      'deletes no others, and resolves to how many it deleted.',
    async check(store) {
      if (!store.canCollect) return;
      // A running app, or another check, may collect our old records and so spoil an attempt.
      for (let attempt = 1; ; attempt++) {
        const live = newRecord();
        await store.insert(live);
        await expectNothingCollected(store, live);
        const fault = await collectOldRecords(store);
        await store.expectStored(live, 'For a live record after collect()');
        if (!fault) return;
        if (attempt === ATTEMPTS) throw new StoreFault(fault);
        await store.removeOwnRecords();
        await pause(Math.random() * 300);
      }
    },
  },
];

export const TTL_RULES: Rule[] = [
  {
    text: 'insert() and replace() keep a record for at least ttl seconds from the call.',
    async check(store) {
      const keepsFor = async (record: SessionRecord, call: string): Promise<void> => {
        await pause(WAIT);
        await store.expectStored(record, `Two seconds after ${call}`);
      };
      const afterInsert = async (ttl: number): Promise<void> => {
        const record = newRecord();
        await store.insert(record, ttl);
        await keepsFor(record, `insert() with a ttl of ${ttl}`);
      };
      const afterReplace = async (change: typeof withNewId, ttl: number): Promise<void> => {
        const record = newRecord();
        const next = change(record);
        await store.insert(record, 1);
        // In a slow store the record may rightly have expired already.
        if (!(await store.replace(record, next, ttl))) return;
        await keepsFor(next, `replace() raised the ttl from 1 to ${ttl}`);
      };
      await together(
        [ONE_MINUTE, TWO_YEARS].flatMap((ttl) => [
          afterInsert(ttl),
          afterReplace(withNewData, ttl),
          afterReplace(withNewId, ttl),
        ]),
      );
    },
  },
];

/** This is the first call to collect(), since it does least harm if the wrong records are picked. */
async function expectNothingCollected(store: CheckedStore, live: SessionRecord): Promise<void> {
  const count = await store.collect(0, 1);
  await store.expectStored(live, 'For a live record after collect()');
  if (count > 0) throw new StoreFault(`collect() resolved to ${count} when nothing had expired.`);
}

/** Stores old records and collects them. Resolves to what went wrong, if anything did. */
async function collectOldRecords(store: CheckedStore): Promise<string | undefined> {
  const expired = Array.from({ length: EXPIRED_RECORDS }, () => newRecord({ last_activity: 0 }));
  const atBoundary = newRecord({ last_activity: BEFORE });
  await together([atBoundary, ...expired].map((record) => store.insert(record)));
  const countLeft = async (): Promise<number> => {
    const found = await together(expired.map((record) => store.read(record.session_id)));
    return found.filter(Boolean).length;
  };

  let left = await countLeft();
  for (let calls = 0; left > 0; calls++) {
    const count = await store.collect(BEFORE, LIMIT);
    const deleted = left - (await countLeft());
    left -= deleted;
    const most = Math.max(count, deleted);
    if (most > LIMIT) return `collect() deleted ${most} records with a limit of ${LIMIT}.`;
    if (count < deleted) return `collect() deleted ${deleted} records, and resolved to ${count}.`;
    if (count === 0 || calls === MAX_COLLECT_CALLS) {
      return `collect() resolved to ${count}, and left ${left} expired records.`;
    }
  }
  // The record at the boundary is now the only one of ours that a wrong comparison could pick.
  await store.collect(BEFORE, LIMIT);
  if (await store.read(atBoundary.session_id)) return undefined;
  return 'collect() deleted a record whose last_activity was equal to before.';
}

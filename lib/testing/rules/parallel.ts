// The rules on parallel calls. Each test starts calls that compete for one record, and accepts any
// outcome that the same calls could have had one after another. A race does not show every time,
// so each test runs for several rounds, and the calls start at other moments in each round.
import type { SessionRecord } from '../../model/store';
import { isAccepted, StoreFault, together, type CheckedStore } from '../checked-store';
import { difference, newRecord, randomId, withNewData, withNewId } from '../records';
import type { Rule } from '../rule';
import { nextTurn } from '../timers';

const ROUNDS = 24;
const PARALLEL_CALLS = 6;
/** How many reads follow one another at once, before the event loop gets a turn between them. */
const QUICK_READS = 20;

export const PARALLEL_RULES: Rule[] = [
  {
    text: 'Parallel calls for different sessions do not disturb each other.',
    async check(store) {
      const when = 'With other sessions in use';
      const useOneSession = async (): Promise<void> => {
        const record = newRecord();
        const next = withNewData(record);
        await store.insert(record);
        await store.expectStored(record, when);
        await store.replace(record, next);
        await store.expectStored(next, when);
      };
      await together(several(useOneSession));
    },
  },
  {
    text: 'replace() is atomic: of parallel calls on one record, exactly one succeeds.',
    check: inRounds((store, record) =>
      raceReplaces(
        store,
        record,
        several(() => withNewData(record)),
      ),
    ),
  },
  {
    text: 'replace() is atomic when it changes the ID: of parallel calls, exactly one succeeds.',
    check: inRounds((store, record, round) => {
      // Parallel requests all compute the same next ID, but each login draws a random one.
      const shared = withNewId(record);
      const mixes = [
        several(() => shared),
        several(() => withNewId(record)),
        several((i) => (i % 2 === 0 ? withNewId(record) : withNewData(record))),
        several((i) => (i % 2 === 0 ? withNewData(record) : withNewId(record))),
      ];
      return raceReplaces(store, record, mixes[round % mixes.length]!);
    }),
  },
  {
    text: 'remove() is atomic: of parallel calls on one record, exactly one resolves to true.',
    check: inRounds(async (store, record) => {
      expectOneSuccess('remove', await together(several(() => store.remove(record.session_id))));
      await store.expectAbsent(record, 'After parallel calls to remove()');
    }),
  },
  {
    text: 'replace() and remove() are atomic: a parallel replace() never undoes a remove().',
    check: inRounds(async (store, record, round) => {
      const [, isRemoved] = await raceWithRemove(store, record, withNewData(record), round);
      if (!isRemoved)
        throw new StoreFault('remove() resolved to false for a record that was there.');
      await store.expectAbsent(record, 'After remove() resolved to true');
    }),
  },
  {
    text: 'replace() and remove() are atomic: of an ID change and a parallel remove(), exactly one succeeds.',
    check: inRounds(async (store, record, round) => {
      const next = withNewId(record);
      const [isReplaced, isRemoved] = await raceWithRemove(store, record, next, round);
      if (isReplaced === isRemoved) throw new StoreFault(`Both resolved to ${isRemoved}.`);
      await store.expectAbsent(record, 'For the old ID');
      if (isReplaced) await store.expectStored(next, 'For the new ID');
      else await store.expectAbsent(next, 'For the new ID, after remove() resolved to true');
    }),
  },
  {
    text:
      'replace() is atomic, and read() looks at its IDs at once or in the order given: ' +
      'a parallel read() finds either the old record or the new one.',
    check: inRounds(async (store, record, round) => {
      const next = round % 3 === 0 ? withNewData(record) : withNewId(record);
      const ids = [...new Set([record.session_id, next.session_id])];
      const write = (): Promise<boolean> =>
        afterReads(store, round % 2, () => store.replace(record, next));
      await repeatDuring(write, async () => {
        const found = await store.read(...ids);
        const fromNext = difference(found, next);
        if (fromNext && difference(found, record)) {
          throw new StoreFault(`During replace(), read() gave ${fromNext}.`);
        }
      });
    }),
  },
  {
    text: 'insert() is atomic: of parallel calls under one ID, the first stays and none overwrites it.',
    async check(store) {
      for (let round = 0; round < ROUNDS; round++) await raceInserts(store, round);
    },
  },
];

function several<T>(make: (index: number) => T): T[] {
  return Array.from({ length: PARALLEL_CALLS }, (_, index) => make(index));
}

/** Runs a race several times, each time on a new stored record. */
function inRounds(
  race: (store: CheckedStore, record: SessionRecord, round: number) => Promise<void>,
): Rule['check'] {
  return async (store) => {
    for (let round = 0; round < ROUNDS; round++) {
      const record = newRecord();
      await store.insert(record);
      await race(store, record, round);
      await store.removeOwnRecords();
    }
  };
}

/** Delays a call by some of the store's own round trips, which suits a store of any speed. */
async function afterReads<T>(
  store: CheckedStore,
  count: number,
  call: () => Promise<T>,
): Promise<T> {
  for (let i = 0; i < count; i++) await store.read(randomId());
  return call();
}

/** Repeats `look` until `work` has ended, in two loops: one starts before it, and one after. */
async function repeatDuring(
  work: () => Promise<unknown>,
  look: () => Promise<void>,
): Promise<void> {
  let hasEnded = false;
  const repeat = async (): Promise<void> => {
    for (let count = 0; !hasEnded; count++) {
      await look();
      if (count >= QUICK_READS) await nextTurn();
    }
  };
  await together([repeat(), work().finally(() => (hasEnded = true)), repeat()]);
}

function expectOneSuccess(method: string, results: boolean[]): void {
  const count = results.filter(Boolean).length;
  if (count === 1) return;
  throw new StoreFault(
    `${count} of ${results.length} parallel calls to ${method}() resolved to true.`,
  );
}

async function raceReplaces(
  store: CheckedStore,
  record: SessionRecord,
  candidates: SessionRecord[],
): Promise<void> {
  const results = await together(candidates.map((next) => store.replace(record, next)));
  expectOneSuccess('replace', results);
  const winner = candidates[results.indexOf(true)]!;
  await store.expectStored(winner, 'For the call that resolved to true');
  const losers = [record, ...candidates].filter((loser) => loser.session_id !== winner.session_id);
  await together(losers.map((loser) => store.expectAbsent(loser, 'For an ID that lost the race')));
}

/** Resolves to the results of replace() and of remove(), in that order. */
async function raceWithRemove(
  store: CheckedStore,
  record: SessionRecord,
  next: SessionRecord,
  round: number,
): Promise<[boolean, boolean]> {
  const replace = (): Promise<boolean> => store.replace(record, next);
  const remove = (): Promise<boolean> => store.remove(record.session_id);
  const later = (call: () => Promise<boolean>): Promise<boolean> =>
    afterReads(store, round % 3, call);
  if (round % 2 === 0) return together([replace(), later(remove)]);
  const [isRemoved, isReplaced] = await together([remove(), later(replace)]);
  return [isReplaced, isRemoved];
}

async function raceInserts(store: CheckedStore, round: number): Promise<void> {
  const record = newRecord();
  const candidates = several(() => withNewData(record));
  let first: SessionRecord | undefined;
  const look = async (): Promise<void> => {
    const found = await store.read(record.session_id);
    first ??= found;
    if (found && difference(found, first)) {
      throw new StoreFault('read() gave the record of one insert(), and also that of another.');
    }
  };
  const insert = async (candidate: SessionRecord, i: number): Promise<void> => {
    // Some calls start a little later, so that a read can fall between two writes.
    const delay = (i + round) % (2 + (round % 4));
    await afterReads(store, delay, () => isAccepted(store.insert(candidate)));
    await look();
  };
  await repeatDuring(() => together(candidates.map(insert)), look);
  const winner = candidates.find((candidate) => candidate.user_data === first?.user_data);
  await store.expectStored(winner ?? record, 'After parallel calls to insert()');
  await store.removeOwnRecords();
}

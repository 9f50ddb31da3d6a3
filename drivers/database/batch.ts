import { Countdown, nextTurn } from '../../lib/records/countdown';
import type { Deadline, SessionRecord } from '../../lib/model/store';

const MAX_IDS = 64;

type Select = (ids: string[], deadline: Deadline) => Promise<SessionRecord[]>;

interface Batch {
  ids: string[];
  /** Passes when the last of its requests has run out of time. */
  deadline: Countdown;
  late: number;
  records: Promise<SessionRecord[]>;
}

/** Reads that are asked for in one turn of the event loop share one statement. */
export class ReadBatcher {
  #open: Batch | undefined;

  constructor(private readonly select: Select) {}

  async read(id: string, deadline: Deadline): Promise<SessionRecord | undefined> {
    const batch = this.#open && this.#open.ids.length < MAX_IDS ? this.#open : this.#start();
    batch.ids.push(id);
    deadline.onPass(() => {
      if (++batch.late < batch.ids.length) return;
      this.#shut(batch);
      batch.deadline.pass();
    });
    return (await batch.records).find(({ session_id }) => session_id === id);
  }

  #start(): Batch {
    const records = nextTurn().then(() => {
      this.#shut(batch);
      return this.select(batch.ids, batch.deadline);
    });
    const batch: Batch = { ids: [], deadline: new Countdown(), late: 0, records };
    return (this.#open = batch);
  }

  #shut(batch: Batch): void {
    if (this.#open === batch) this.#open = undefined;
  }
}

import type { Deadline } from '../model/store';

/** Runs the work for one session a piece at a time, in this process. */
export class KeyedQueue {
  readonly #last = new Map<string, Promise<unknown>>();

  /** A piece that outlasts its `deadline` loses its turn. */
  take<T>(id: string, work: () => Promise<T>, deadline?: Deadline): Promise<T> {
    const result = this.#last.get(id)?.then(work) ?? work();
    const turn: Promise<unknown> = new Promise<void>((finish) => {
      deadline?.onPass(finish);
      result.finally(finish).catch(() => {});
    }).then(() => this.#last.get(id) === turn && this.#last.delete(id));
    this.#last.set(id, turn);
    return result;
  }
}

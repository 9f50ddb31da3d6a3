import type { CheckedStore } from './checked-store';

/** One rule of the store contract, with its test. */
export interface Rule {
  /** The rule as the error states it. */
  readonly text: string;
  /** Rejects with a `StoreFault` if the store breaks the rule. */
  check(store: CheckedStore): Promise<void>;
}

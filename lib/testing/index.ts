import type { SessionStore } from '../model/store';
import { CheckedStore, StoreFault } from './checked-store';
import { requireStore } from './require-store';
import type { Rule } from './rule';
import { COLLECT_RULES, TTL_RULES } from './rules/expiry';
import { PARALLEL_RULES } from './rules/parallel';
import { REPLACE_RULES } from './rules/replace';
import { STORAGE_RULES } from './rules/storage';

/** Each rule relies on those before it, so the first one to fail names the real mistake. */
const RULES = [
  ...STORAGE_RULES,
  ...REPLACE_RULES,
  ...PARALLEL_RULES,
  ...COLLECT_RULES,
  ...TTL_RULES,
];

/**
 * Tests a store against the rules of {@link SessionStore}, parallel calls included. It rejects with
 * an error that states the first rule which was broken, and what was seen.
 *
 * It takes a few seconds, uses random IDs, removes its records, and leaves the store open. Run it
 * on a store for tests, since a faulty store may damage other records.
 *
 * @example
 * await checkStore(MemoryDriver.openStore());
 */
export async function checkStore(store: SessionStore): Promise<void> {
  requireStore(store);
  for (const rule of RULES) await checkRule(rule, new CheckedStore(store));
}

async function checkRule(rule: Rule, store: CheckedStore): Promise<void> {
  const fault = await faultOf(rule.check(store));
  const cleanUpFault = await faultOf(store.removeOwnRecords());
  if (fault) {
    const note = cleanUpFault ? '\nSome test records may be left, since remove() failed.' : '';
    throw brokenRuleError(rule.text, fault + note);
  }
  if (cleanUpFault) {
    throw brokenRuleError('remove() resolves, whether or not there is a record.', cleanUpFault);
  }
}

/** What went wrong in this work, or undefined if nothing did. */
async function faultOf(work: Promise<void>): Promise<string | undefined> {
  try {
    await work;
    return undefined;
  } catch (error) {
    return error instanceof StoreFault ? error.message : String(error);
  }
}

function brokenRuleError(rule: string, seen: string): Error {
  return new Error(`The store broke a rule of SessionStore.\nRule: ${rule}\nSeen: ${seen}`);
}

import { isMap } from '../../model/kinds';
import { CommonCalls } from '../common-calls';
import { itemsOf } from '../items';
import type { Keys } from '../session-data';
import { markAll, toKeyList, toLastSecond, unmark } from './marking';
import { markedKeys, type Mark } from './marks';

/** The calls that CodeIgniter 3 added. */
export class Version3Calls extends CommonCalls {
  /** Makes items flashdata. If one is missing or null, it marks none and gives `false`. */
  mark_as_flash(keys: Keys): boolean {
    const items = itemsOf(this);
    if (isMap(keys)) return Object.keys(keys).length === 0;
    const marks = toKeyList(keys).map((key): [string, Mark] => [key, 'new']);
    return markAll(items, marks, (key) => items.isSet(key));
  }

  /** Makes flashdata an ordinary item. */
  unmark_flash(keys: Keys): void {
    unmark(itemsOf(this), keys, 'flashdata');
  }

  /** The keys that are marked as flashdata. */
  get_flash_keys(): string[] {
    return markedKeys(itemsOf(this).use().view.contents, 'flashdata');
  }

  /**
   * Makes items tempdata for `ttl` seconds (300), or for the seconds that a map gives each key. If
   * one is missing or null, it marks none and gives `false`.
   */
  mark_as_temp(keys: Keys | Readonly<Record<string, number>>, ttl?: number): boolean {
    const items = itemsOf(this);
    const given: [string, unknown][] = Object.entries(isMap(keys) ? keys : toKeyList(keys));
    const marks = given.map(([key, value]): [string, Mark] =>
      /^\d+$/.test(key) ? [String(value), toLastSecond(ttl)] : [key, toLastSecond(value)],
    );
    return markAll(items, marks, (key) => items.isSet(key));
  }

  /** Makes tempdata an ordinary item. */
  unmark_temp(keys: Keys): void {
    unmark(itemsOf(this), keys, 'tempdata');
  }

  /** The keys that are marked as tempdata. */
  get_temp_keys(): string[] {
    return markedKeys(itemsOf(this).use().view.contents, 'tempdata');
  }
}

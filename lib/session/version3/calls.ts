import { isMap } from '../../model/values';
import { CommonCalls } from '../common-calls';
import { itemsOf } from '../items';
import type { Keys } from '../session-data';
import { toKeyList, toLastSecond } from './arguments';
import { markedKeys, markIfAllExist, unmarkItems } from './marking';
import type { Mark } from './marks';

/** The calls that CodeIgniter 3 added. */
export class Version3Calls extends CommonCalls {
  /**
   * Turns existing items into flashdata, so that they are removed after the next request.
   *
   * @returns `true`, or `false` if an item is missing or null, in which case none is marked.
   * @example
   * ctx.session.set_userdata('notice', 'Saved.');
   * ctx.session.mark_as_flash('notice');
   */
  mark_as_flash(keys: Keys): boolean {
    const items = itemsOf(this);
    // A plain object marks nothing, so only an empty one counts as a success.
    if (isMap(keys)) return Object.keys(keys).length === 0;
    const marks = toKeyList(keys).map((key): [string, Mark] => [key, 'new']);
    return markIfAllExist(items, marks, (key) => items.isSet(key));
  }

  /** Turns flashdata into ordinary items. A key that is not flashdata is ignored. */
  unmark_flash(keys: Keys): void {
    unmarkItems(itemsOf(this), keys, 'flashdata');
  }

  /** Returns the keys that are marked as flashdata, or `[]` if there are none. */
  get_flash_keys(): string[] {
    return markedKeys(itemsOf(this), 'flashdata');
  }

  /**
   * Turns existing items into tempdata that lasts `ttl` seconds, 300 by default. Pass an object to
   * give each key its own number of seconds.
   *
   * @returns `true`, or `false` if an item is missing or null, in which case none is marked.
   * @example
   * ctx.session.mark_as_temp('sms_code', 600);
   * ctx.session.mark_as_temp({ sms_code: 600, coupon: 3600 });
   */
  mark_as_temp(keys: Keys | Readonly<Record<string, number>>, ttl?: number): boolean {
    const items = itemsOf(this);
    const entries: [string, unknown][] = Object.entries(isMap(keys) ? keys : toKeyList(keys));
    const marks = entries.map(([name, value]): [string, Mark] => {
      // As in a PHP array, a numbered entry holds a key, and a named entry holds that key's ttl.
      const isNumbered = /^\d+$/.test(name);
      return isNumbered ? [String(value), toLastSecond(ttl)] : [name, toLastSecond(value)];
    });
    return markIfAllExist(items, marks, (key) => items.isSet(key));
  }

  /** Turns tempdata into ordinary items. A key that is not tempdata is ignored. */
  unmark_temp(keys: Keys): void {
    unmarkItems(itemsOf(this), keys, 'tempdata');
  }

  /** Returns the keys that are marked as tempdata, or `[]` if there are none. */
  get_temp_keys(): string[] {
    return markedKeys(itemsOf(this), 'tempdata');
  }
}

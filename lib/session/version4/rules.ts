import { Version3 } from '../version3/rules';
import { Version4Calls } from './calls';

/** CodeIgniter 4 keeps items as version 3 does, under more names. */
export class Version4 extends Version3 {
  override readonly calls = Version4Calls.prototype;
}

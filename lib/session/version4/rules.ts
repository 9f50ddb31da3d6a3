import { Version3Rules } from '../version3/rules';
import { Version4Calls } from './calls';

/** CodeIgniter 4 stores items and marks as version 3 does. It only adds calls. */
export class Version4Rules extends Version3Rules {
  override readonly calls = Version4Calls.prototype;
}

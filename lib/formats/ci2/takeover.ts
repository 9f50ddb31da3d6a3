import type { Settings } from '../../config/settings';
import { keepAsJson, type SessionState } from '../../model/state';
import type { SessionRecord } from '../../model/store';
import { NativeFormat } from '../native/format';
import type { LegacyFormat } from './format';

/**
 * The native format, in a table that still has CodeIgniter's rows too. One that would be too large
 * as a native row stays in its format until it shrinks.
 */
export class TakeoverFormat extends NativeFormat {
  constructor(
    private readonly settings: Settings,
    private readonly legacy: LegacyFormat,
  ) {
    super(settings);
  }

  override clockLag(): number {
    return Math.max(0, this.legacy.clockOffset());
  }

  override readRecord(record: SessionRecord): SessionState | undefined {
    if (record.user_data.startsWith('{')) return super.readRecord(record);
    const state = this.legacy.readRecord(record);
    return state && { ...inUnixTime(state, this.legacy), needsRewrite: true };
  }

  override writeRecord(state: SessionState): SessionRecord {
    const record = super.writeRecord(state);
    if (!state.needsRewrite || record.user_data.length <= this.settings.sess_max_size)
      return record;
    const last_activity = state.builtIns.last_activity - this.legacy.clockOffset();
    try {
      return this.legacy.writeRecord({ ...state, builtIns: { ...state.builtIns, last_activity } });
    } catch (error) {
      // The request has set an item that the old format refuses.
      if (error instanceof TypeError) return record;
      throw error;
    }
  }
}

/** A session of CodeIgniter's, as the native format's repository takes it. */
export function inUnixTime(
  { builtIns, contents }: SessionState,
  legacy: LegacyFormat,
): SessionState {
  const created = builtIns.last_activity + legacy.clockOffset();
  return {
    builtIns: { ...builtIns, last_activity: created },
    contents: { ...contents, created, encodeValue: keepAsJson },
  };
}

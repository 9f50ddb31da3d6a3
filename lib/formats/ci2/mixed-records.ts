import type { Settings } from '../../config/settings';
import { keepAsJson, type SessionState } from '../../model/state';
import type { SessionRecord } from '../../model/store';
import { NativeFormat } from '../native/format';
import type { LegacyFormat } from './format';

/**
 * The native format, for a table that still has CodeIgniter 2's records too (`sess_accept_formats`).
 * It reads both kinds and writes native ones. If a CodeIgniter record would exceed `sess_max_size`
 * as a native one, it stays in CodeIgniter's format until it shrinks.
 */
export class MixedRecordsFormat extends NativeFormat {
  constructor(
    settings: Settings,
    private readonly legacy: LegacyFormat,
  ) {
    super(settings);
  }

  override maxClockOffset(): number {
    return Math.max(0, this.legacy.clockOffset());
  }

  override readRecord(record: SessionRecord): SessionState | undefined {
    const isNative = record.user_data.startsWith('{');
    if (isNative) return super.readRecord(record);
    const state = this.legacy.readRecord(record);
    if (!state) return undefined;
    return { ...toNativeState(state, this.legacy), needsRewrite: true };
  }

  override writeRecord(state: SessionState): SessionRecord {
    const nativeRecord = super.writeRecord(state);
    const fits = nativeRecord.user_data.length <= this.settings.sess_max_size;
    const { lifetime, lease } = state.contents;
    if (!state.needsRewrite || fits || lifetime || lease) return nativeRecord;

    const last_activity = state.builtIns.last_activity - this.legacy.clockOffset();
    try {
      return this.legacy.writeRecord({ ...state, builtIns: { ...state.builtIns, last_activity } });
    } catch (error) {
      // A TypeError means that the request has set an item that CodeIgniter's format cannot hold.
      if (error instanceof TypeError) return nativeRecord;
      throw error;
    }
  }
}

/** Converts a CodeIgniter 2 session: its times become Unix times, and new values are kept as JSON. */
export function toNativeState(
  { builtIns, contents }: SessionState,
  legacy: LegacyFormat,
): SessionState {
  const created = builtIns.last_activity + legacy.clockOffset();
  return {
    builtIns: { ...builtIns, last_activity: created },
    contents: { ...contents, created, encodeValue: keepAsJson },
  };
}

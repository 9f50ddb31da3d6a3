import type { Settings } from '../config/settings';
import { toPrintableAscii, type Format } from '../formats/format';
import type { BuiltIns, RejectionReason, SessionState } from '../model/state';
import type { SessionRecord } from '../model/store';
import { tooLargeError, unreadableError } from './record-errors';
import type { StoredSession } from './repository';

/** Turns the records of a `SessionStore` into sessions and back, within `sess_max_size`. */
export class RecordCodec {
  constructor(
    private readonly format: Format,
    private readonly settings: Settings,
  ) {}

  /**
   * The session in a record. Throws if the format cannot read it. The address and agent come from
   * `cookie`, because a column may not hold their exact bytes.
   */
  decode(record: SessionRecord, cookie: BuiltIns): StoredSession {
    const state = this.format.readRecord(record);
    if (!state) {
      const check =
        'Check sess_format, sess_accept_formats, and the charset of the database setting';
      throw unreadableError(record, `is damaged or in another format. ${check}`);
    }
    const { session_id, last_activity } = state.builtIns;
    const { ip_address, user_agent } = cookie;
    const builtIns = { session_id, ip_address, user_agent, last_activity };
    return {
      builtIns,
      contents: state.contents,
      needsRewrite: state.needsRewrite === true,
      record,
    };
  }

  /** The record for a session. Throws if it is over `sess_max_size`. */
  encode(state: SessionState): SessionRecord {
    const record = this.encodeAnySize(state);
    if (record.user_data.length <= this.settings.sess_max_size) return record;
    throw tooLargeError(record, state, this.settings);
  }

  /** In a record that would be too large, the library's optional fields give way to the items. */
  encodeAnySize(state: SessionState): SessionRecord {
    const record = this.format.writeRecord(state);
    if (record.user_data.length <= this.settings.sess_max_size) return record;
    const noNotes = {
      grace: [],
      listing: undefined,
      rotatedAt: undefined,
      refreshedAt: undefined,
      pinnedUntil: undefined,
      flashTokens: undefined,
    };
    return this.format.writeRecord({ ...state, contents: { ...state.contents, ...noNotes } });
  }

  /**
   * Which of the cookie's claims about its client the record contradicts, if any. CodeIgniter 2.1's
   * encrypted cookie is not signed, so the cookie alone cannot be trusted.
   */
  mismatch(record: SessionRecord, cookie: BuiltIns): RejectionReason | undefined {
    const { sess_match_ip, sess_match_useragent } = this.settings;
    if (sess_match_ip && record.ip_address !== cookie.ip_address) return 'ip_address';
    if (!sess_match_useragent || record.user_agent === cookie.user_agent) return undefined;
    return asStored(record.user_agent) === asStored(cookie.user_agent) ? undefined : 'user_agent';
  }
}

/** An agent as every column can hold it. PHP 5 stores a missing agent as 0. */
function asStored(agent: string): string {
  return toPrintableAscii(agent).trim() || '0';
}

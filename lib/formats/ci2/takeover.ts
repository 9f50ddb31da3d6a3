import type { Settings } from '../../config/settings';
import { cookieSize, MAX_COOKIE_SIZE } from '../../http/cookies';
import { admitAny, type SessionState } from '../../model/state';
import type { SessionRecord } from '../../model/store';
import type { OpenedCookie } from '../format';
import { NativeFormat } from '../native/format';
import type { LegacyFormat } from './format';

/**
 * The native format, reading CodeIgniter's too. An old session that would be too large as a native
 * one stays in its format until it shrinks.
 */
export class TakeoverFormat extends NativeFormat {
  /** The versions differ only in the cookie's MAC, so any one of them serves for the rest. */
  readonly #legacy: LegacyFormat;

  constructor(
    private readonly settings: Settings,
    private readonly accepted: LegacyFormat[],
  ) {
    super(settings);
    this.#legacy = accepted[0]!;
  }

  override clockLag(): number {
    return Math.max(0, this.#legacy.clockOffset());
  }

  override openCookie(value: string): OpenedCookie | 'malformed' | 'signature' {
    let result = super.openCookie(value);
    if (result !== 'malformed') return result;
    for (const format of this.accepted) {
      const opened = format.openCookie(value);
      if (typeof opened !== 'string') return { ...this.#fromLegacy(opened), text: opened.text };
      if (opened === 'signature') result = opened;
    }
    return result;
  }

  override packCookie(state: SessionState, withContents: boolean): string {
    const text = super.packCookie(state, withContents);
    if (!state.outdated || this.#fits(text)) return text;
    const old = this.#tryLegacy(state, (shifted) => this.#legacy.packCookie(shifted, withContents));
    return old !== undefined && this.#fits(old) ? old : text;
  }

  override sealCookie(text: string): string {
    return text.startsWith('a:') ? this.#legacy.sealCookie(text) : super.sealCookie(text);
  }

  override readRecord(record: SessionRecord): SessionState | undefined {
    if (record.user_data.startsWith('{')) return super.readRecord(record);
    const state = this.#legacy.readRecord(record);
    return state && this.#fromLegacy(state);
  }

  override writeRecord(state: SessionState): SessionRecord {
    const record = super.writeRecord(state);
    if (!state.outdated || record.user_data.length <= this.settings.sess_max_size) return record;
    return this.#tryLegacy(state, (shifted) => this.#legacy.writeRecord(shifted)) ?? record;
  }

  #fits(text: string): boolean {
    return cookieSize(this.settings.cookieName, this.sealCookie(text)) <= MAX_COOKIE_SIZE;
  }

  #fromLegacy(state: SessionState): SessionState {
    const { builtIns, contents } = shift(state, this.#legacy.clockOffset());
    const created = builtIns.last_activity;
    return { builtIns, contents: { ...contents, created, admit: admitAny }, outdated: true };
  }

  /** Undefined when the request has set an item that the old format refuses. */
  #tryLegacy<T>(state: SessionState, write: (shifted: SessionState) => T): T | undefined {
    try {
      return write(shift(state, -this.#legacy.clockOffset()));
    } catch (error) {
      if (error instanceof TypeError) return undefined;
      throw error;
    }
  }
}

function shift({ builtIns, contents }: SessionState, seconds: number): SessionState {
  return { builtIns: { ...builtIns, last_activity: builtIns.last_activity + seconds }, contents };
}

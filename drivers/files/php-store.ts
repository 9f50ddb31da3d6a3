import { createHash } from 'node:crypto';
import fs from 'node:fs';
import type { Settings } from '../../lib/config/settings';
import {
  readLimit,
  type PhpStore,
  type ReadOutcome,
  type RecordKey,
  type WriteOutcome,
} from '../../lib/model/php-store';
import { unixNow } from '../../lib/model/state';
import type { SessionRecord } from '../../lib/model/store';
import { EXCLUSIVE, loadFlock, SHARED, type TryLock } from './flock';
import { codeOf, Folder, readAll, writeAll } from './folder';

const { O_RDONLY, O_RDWR, O_CREAT, O_EXCL } = fs.constants;
/** How many files `ready()` tries. */
const SAMPLE = 20;

/** PHP's own session files. PHP rewrites them in place, so each is read and written under flock. */
export class PhpFilesStore implements PhpStore {
  readonly #folder: Folder;
  readonly #limit: number;
  /** What follows the cookie's name in the name of one of this site's files. */
  readonly #rest: RegExp;
  #flock: TryLock | undefined;

  constructor(private readonly settings: Settings) {
    this.#folder = new Folder(settings);
    this.#limit = readLimit(settings.sess_max_size);
    const address = settings.sess_match_ip ? '[\\da-f]{32}' : '';
    this.#rest = new RegExp(`^${address}[\\da-zA-Z,-]{${settings.sess_id_length}}$`);
  }

  read(name: RecordKey): Promise<ReadOutcome> {
    return Promise.resolve(this.#read(this.#fileOf(name), name));
  }

  insert(record: SessionRecord): Promise<void> {
    this.#create(record);
    return Promise.resolve();
  }

  replace(previous: SessionRecord, next: SessionRecord): Promise<WriteOutcome> {
    const file = this.#fileOf(previous);
    const result = this.#locked(file, EXCLUSIVE, (fd) => {
      if (readAll(fd, this.#limit) !== previous.user_data) return false;
      if (next.session_id === previous.session_id)
        return overwrite(fd, previous.user_data, next.user_data);
      this.#create(next);
      return this.#erase(file, fd);
    });
    return Promise.resolve(toOutcome(result));
  }

  remove(name: RecordKey): Promise<WriteOutcome> {
    const file = this.#fileOf(name);
    return Promise.resolve(toOutcome(this.#locked(file, EXCLUSIVE, (fd) => this.#erase(file, fd))));
  }

  touch(name: RecordKey): Promise<void> {
    return Promise.resolve(this.#folder.withFile(this.#fileOf(name), O_RDWR, markUsed));
  }

  async findById(session_id: string): Promise<ReadOutcome> {
    const { cookieName, sess_match_ip } = this.settings;
    const length = cookieName.length + 32 + session_id.length;
    const unknown = { session_id, ip_address: '' };
    if (!sess_match_ip) return this.#read(cookieName + session_id, unknown);
    for await (const name of this.#folder.names()) {
      const isMatch =
        name.length === length && name.startsWith(cookieName) && name.endsWith(session_id);
      if (isMatch) return this.#read(name, unknown);
    }
    return 'missing';
  }

  async ready(): Promise<void> {
    this.#flock ??= loadFlock();
    let tried = 0;
    for await (const name of this.#folder.names()) {
      if (this.#isOurs(name)) this.#folder.withFile(name, O_RDWR, () => {});
      if (++tried === SAMPLE) break;
    }
  }

  /** A file that PHP has locked is in use, however old it looks. */
  collectInSteps(before: number): AsyncGenerator<number> {
    const remove = (name: string): boolean =>
      this.#locked(
        name,
        EXCLUSIVE,
        (_, stats) => stats.mtimeMs < before * 1000 && this.#folder.unlink(name),
      ) === true;
    return this.#folder.sweep(before, (name) => this.#isOurs(name), remove);
  }

  #isOurs(name: string): boolean {
    const { cookieName } = this.settings;
    return name.startsWith(cookieName) && this.#rest.test(name.slice(cookieName.length));
  }

  #fileOf({ session_id, ip_address }: RecordKey): string {
    const { cookieName, sess_match_ip } = this.settings;
    const address = sess_match_ip ? createHash('md5').update(ip_address).digest('hex') : '';
    return cookieName + address + session_id;
  }

  #read(file: string, { session_id, ip_address }: RecordKey): ReadOutcome {
    return (
      this.#locked(file, SHARED, (fd, { mtimeMs }) => ({
        session_id,
        ip_address,
        user_agent: '',
        last_activity: Math.floor(mtimeMs / 1000),
        user_data: readAll(fd, this.#limit),
      })) ?? 'missing'
    );
  }

  /** Undefined if there is no such file, or if it was deleted before we had the lock. */
  #locked<T>(
    file: string,
    kind: typeof SHARED | typeof EXCLUSIVE,
    work: (fd: number, stats: fs.Stats) => T,
  ): T | undefined | 'locked' {
    const flock = (this.#flock ??= loadFlock());
    return this.#folder.withFile(file, kind === SHARED ? O_RDONLY : O_RDWR, (fd) => {
      if (!flock(fd, kind)) return 'locked';
      const stats = fs.fstatSync(fd);
      return stats.nlink > 0 && stats.isFile() ? work(fd, stats) : undefined;
    });
  }

  #create(record: SessionRecord): void {
    const flock = (this.#flock ??= loadFlock());
    const file = this.#fileOf(record);
    const fill = (fd: number): true => {
      try {
        flock(fd, EXCLUSIVE);
        // PHP could not open a file of root's.
        const owner = process.getuid?.() === 0 ? fs.statSync(this.#folder.path) : undefined;
        if (owner?.uid) fs.fchownSync(fd, owner.uid, owner.gid);
        return overwrite(fd, '', record.user_data);
      } catch (error) {
        this.#folder.unlink(file);
        throw error;
      }
    };
    try {
      const isMade = this.#folder.withFile(file, O_RDWR | O_CREAT | O_EXCL, fill);
      if (!isMade) throw new Error('the name of a session file is too long');
    } catch (error) {
      if (codeOf(error) !== 'EEXIST') throw error;
    }
  }

  /** A PHP request that has it open already, and waits for the lock, must find nothing in it. */
  #erase(file: string, fd: number): true {
    this.#folder.unlink(file);
    fs.ftruncateSync(fd);
    return true;
  }
}

function toOutcome(result: boolean | undefined | 'locked'): WriteOutcome {
  if (result === 'locked') return result;
  return result ? 'written' : 'unmatched';
}

/** The file grows first, so a full disk leaves the old record whole. */
function overwrite(fd: number, old: string, data: string): true {
  try {
    writeAll(fd, data.slice(old.length), old.length);
  } catch (error) {
    fs.ftruncateSync(fd, old.length);
    throw error;
  }
  writeAll(fd, data.slice(0, old.length), 0);
  if (data.length < old.length) fs.ftruncateSync(fd, data.length);
  markUsed(fd);
  return true;
}

function markUsed(fd: number): void {
  const now = unixNow();
  fs.futimesSync(fd, now, now);
}

import { createHash } from 'node:crypto';
import type { Settings } from '../../lib/config/settings';
import type {
  HeldPhpLock,
  PhpStore,
  ReadOutcome,
  RecordKey,
  WriteOutcome,
} from '../../lib/model/php-store';
import { unixNow } from '../../lib/model/state';
import { readLimit, type Deadline, type SessionRecord } from '../../lib/model/store';
import { checkDeadline } from '../../lib/storage/store-runner';
import { failedWith, readAll, writeAll } from './file-calls';
import { FileOwner, type Owner } from './file-owner';
import { EXCLUSIVE, loadFlock, SHARED, type LockKind, type TryLock } from './flock';
import { Folder, folderError } from './folder';
import fs from 'node:fs';

/*
 * The session files of CodeIgniter 3 and 4. PHP holds an exclusive flock on a file for its whole
 * request, and rewrites the file in place. So each read and write here takes these steps:
 * 1. Open the file, and try to lock it. If PHP has the lock, give 'locked' at once.
 * 2. Check that the file was not deleted between the opening and the lock.
 * 3. Read or write it, and close it, which frees the lock.
 *
 * What must stay true:
 * - All three steps are synchronous, so PHP never waits for more than a few system calls. Only
 *   `lock()` keeps a file open and locked beyond them.
 * - A file is rewritten in place. After a rename over it, PHP would hold a lock on the old file.
 */

const { O_RDONLY, O_RDWR, O_CREAT, O_EXCL } = fs.constants;
/** How many of the folder's files `ready()` looks at, to see whether this user may open them. */
const FILES_TO_TRY = 20;
/** Under `sess_match_ip`, a file's name has the MD5 of the address before the ID. */
const MD5_LENGTH = 32;

/** A file that stays open and locked for a whole request. It has no `fd` once it has been closed. */
interface HeldFile {
  fd: number | undefined;
}

export class PhpFilesStore implements PhpStore {
  readonly readNeedsLock = true;
  readonly #folder: Folder;
  readonly #owner: FileOwner;
  readonly #readLimit: number;
  /** Matches what follows the cookie's name in the name of one of this site's files. */
  readonly #suffixPattern: RegExp;
  #tryLock: TryLock | undefined;

  constructor(private readonly settings: Settings) {
    this.#folder = new Folder(settings);
    this.#owner = new FileOwner(this.#folder, settings.cookieName);
    this.#readLimit = readLimit(settings.sess_max_size);
    const address = settings.sess_match_ip ? `[\\da-f]{${MD5_LENGTH}}` : '';
    this.#suffixPattern = new RegExp(`^${address}[\\da-zA-Z,-]{${settings.sess_id_length}}$`);
  }

  read(key: RecordKey): Promise<ReadOutcome> {
    return Promise.resolve(this.#read(this.#fileName(key), key));
  }

  async insert(record: SessionRecord, deadline: Deadline): Promise<void> {
    const owner = await this.#owner.ofNewFile();
    checkDeadline(deadline);
    this.#create(record, owner);
  }

  replace(previous: SessionRecord, next: SessionRecord, deadline: Deadline): Promise<WriteOutcome> {
    return this.#replace(previous, next, deadline);
  }

  remove(key: RecordKey): Promise<WriteOutcome> {
    return Promise.resolve(this.#remove(key));
  }

  lock(key: RecordKey): Promise<HeldPhpLock | 'missing' | 'locked'> {
    const name = this.#fileName(key);
    const tryLock = this.#loadFlock();
    const fd = this.#folder.open(name, O_RDWR);
    if (fd === undefined) return Promise.resolve('missing');
    const held: HeldFile = { fd };
    const release = (): Promise<void> => {
      held.fd = undefined;
      return Promise.resolve(fs.closeSync(fd));
    };
    let record: ReadOutcome = 'missing';
    try {
      record = tryLock(fd, EXCLUSIVE) ? this.#read(name, key, held) : 'locked';
    } finally {
      if (typeof record === 'string') void release();
    }
    if (typeof record === 'string') return Promise.resolve(record);
    return Promise.resolve({
      record,
      read: () => Promise.resolve(this.#read(name, key, held)),
      replace: (previous, next, deadline) => this.#replace(previous, next, deadline, held),
      remove: () => Promise.resolve(this.#remove(key, held)),
      release,
    });
  }

  async #replace(
    previous: SessionRecord,
    next: SessionRecord,
    deadline: Deadline,
    held?: HeldFile,
  ): Promise<WriteOutcome> {
    const name = this.#fileName(previous);
    const keepsId = next.session_id === previous.session_id;
    const owner = keepsId ? undefined : await this.#owner.ofSuccessor(name);
    if (owner === 'missing') return 'unmatched';
    checkDeadline(deadline);
    const outcome = this.#withLock(name, held ?? EXCLUSIVE, (fd): WriteOutcome => {
      if (readAll(fd, this.#readLimit) !== previous.user_data) return 'unmatched';
      if (keepsId) {
        overwrite(fd, previous.user_data, next.user_data);
      } else {
        this.#create(next, owner);
        this.#delete(name, fd);
      }
      return 'written';
    });
    return outcome === 'missing' ? 'unmatched' : outcome;
  }

  #remove(key: RecordKey, held?: HeldFile): WriteOutcome {
    const name = this.#fileName(key);
    const outcome = this.#withLock(name, held ?? EXCLUSIVE, (fd): WriteOutcome => {
      this.#delete(name, fd);
      return 'written';
    });
    return outcome === 'missing' ? 'unmatched' : outcome;
  }

  touch(key: RecordKey): Promise<void> {
    this.#folder.withFile(this.#fileName(key), O_RDWR, markUsed);
    return Promise.resolve();
  }

  async findById(session_id: string): Promise<ReadOutcome> {
    const { cookieName, sess_match_ip } = this.settings;
    const key = { session_id, ip_address: '' };
    if (!sess_match_ip) return this.#read(cookieName + session_id, key);
    if (!this.#folder.isListable()) {
      throw folderError(
        `Under sess_match_ip, a session is found by its ID alone only by listing ${this.#folder.path}, ` +
          'which this user may not do. Run the command as root.',
      );
    }
    const length = cookieName.length + MD5_LENGTH + session_id.length;
    for await (const name of this.#folder.fileNames()) {
      const isMatch =
        name.length === length && name.startsWith(cookieName) && name.endsWith(session_id);
      if (isMatch) return this.#read(name, key);
    }
    return 'missing';
  }

  async ready(): Promise<void> {
    this.#loadFlock();
    if (!this.#folder.isListable()) return this.#folder.warnOfNoCollection();
    await this.#requireAccessToFiles();
    // No session starts in the set-up that a site is leaving, and in the end its folder is empty.
    if (!this.settings.isPrevious) await this.#owner.ofNewFile();
  }

  /** Throws if there are session files and this user can open none. A few may be another user's. */
  async #requireAccessToFiles(): Promise<void> {
    const failures: unknown[] = [];
    let seen = 0;
    for await (const name of this.#folder.fileNames()) {
      try {
        const isOpened =
          this.#isSessionFile(name) && this.#folder.withFile(name, O_RDWR, () => true);
        if (isOpened) return;
      } catch (error) {
        failures.push(error);
      }
      seen++;
      if (seen === FILES_TO_TRY) break;
    }
    if (failures.length > 0) throw failures[0];
  }

  /** A file that PHP has locked is in use, however old it looks, so it is kept. */
  collectInSteps(before: number): AsyncGenerator<number> {
    const isSessionFile = (name: string): boolean => this.#isSessionFile(name);
    const remove = (name: string): boolean => {
      const outcome = this.#withLock(name, EXCLUSIVE, (_, { mtimeMs }) => {
        const isStillExpired = mtimeMs < before * 1000;
        return isStillExpired && this.#folder.unlink(name) ? 'deleted' : 'kept';
      });
      return outcome === 'deleted';
    };
    return this.#folder.collect({ before, isSessionFile, remove });
  }

  #isSessionFile(name: string): boolean {
    const { cookieName } = this.settings;
    return name.startsWith(cookieName) && this.#suffixPattern.test(name.slice(cookieName.length));
  }

  #fileName({ session_id, ip_address }: RecordKey): string {
    const { cookieName, sess_match_ip } = this.settings;
    const address = sess_match_ip ? createHash('md5').update(ip_address).digest('hex') : '';
    return cookieName + address + session_id;
  }

  #loadFlock(): TryLock {
    this.#tryLock ??= loadFlock();
    return this.#tryLock;
  }

  #read(name: string, { session_id, ip_address }: RecordKey, held?: HeldFile): ReadOutcome {
    return this.#withLock(name, held ?? SHARED, (fd, { mtimeMs }) => ({
      session_id,
      ip_address,
      user_agent: '',
      last_activity: Math.floor(mtimeMs / 1000),
      user_data: readAll(fd, this.#readLimit),
    }));
  }

  /** The three steps, with `work` as the reading or writing. A file that is held needs only step 2. */
  #withLock<T>(
    name: string,
    lock: LockKind | HeldFile,
    work: (fd: number, stats: fs.Stats) => T,
  ): T | 'missing' | 'locked' {
    const ifStillThere = (fd: number): T | 'missing' => {
      const stats = fs.fstatSync(fd);
      const isDeleted = stats.nlink === 0;
      return isDeleted || !stats.isFile() ? 'missing' : work(fd, stats);
    };
    if (typeof lock === 'object') return lock.fd === undefined ? 'locked' : ifStillThere(lock.fd);
    const tryLock = this.#loadFlock();
    const outcome = this.#folder.withFile(name, lock === SHARED ? O_RDONLY : O_RDWR, (fd) =>
      tryLock(fd, lock) ? ifStillThere(fd) : 'locked',
    );
    return outcome ?? 'missing';
  }

  /** Makes the record's file. If there is one already, it stays as it is. */
  #create(record: SessionRecord, owner: Owner | undefined): void {
    const tryLock = this.#loadFlock();
    const name = this.#fileName(record);
    const fill = (fd: number): 'created' => {
      try {
        tryLock(fd, EXCLUSIVE);
        if (owner?.uid) fs.fchownSync(fd, owner.uid, owner.gid);
        overwrite(fd, '', record.user_data);
        return 'created';
      } catch (error) {
        this.#folder.unlink(name);
        throw error;
      }
    };
    try {
      const outcome = this.#folder.withFile(name, O_RDWR | O_CREAT | O_EXCL, fill);
      if (outcome !== 'created') throw new Error('the name of a session file is too long');
    } catch (error) {
      if (!failedWith(error, 'EEXIST')) throw error;
    }
  }

  /** The file is emptied too, because a PHP request may have it open, and be waiting for the lock. */
  #delete(name: string, fd: number): void {
    this.#folder.unlink(name);
    fs.ftruncateSync(fd);
  }
}

/** The part that makes the file longer is written first, so a full disk leaves the old data whole. */
function overwrite(fd: number, oldData: string, newData: string): void {
  try {
    writeAll(fd, newData.slice(oldData.length), oldData.length);
  } catch (error) {
    fs.ftruncateSync(fd, oldData.length);
    throw error;
  }
  writeAll(fd, newData.slice(0, oldData.length), 0);
  if (newData.length < oldData.length) fs.ftruncateSync(fd, newData.length);
  markUsed(fd);
}

function markUsed(fd: number): void {
  const now = unixNow();
  fs.futimesSync(fd, now, now);
}

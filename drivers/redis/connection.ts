import type { Writable } from 'node:stream';
import type { Redis } from 'ioredis';
import type { Settings } from '../../lib/config/settings';
import type { Deadline } from '../../lib/model/store';
import { inTime, nextTurn } from '../../lib/records/countdown';
import { appClient, ownClient } from './client';

type Waiter = (error?: Error) => void;
type Command<T> = (redis: Redis) => Promise<T>;

/** Milliseconds between tries to get away from a server that only reads. */
const REDIAL_INTERVAL = 500;

/** An ioredis client, ours or the app's, that is given commands only while it is connected. */
export class Connection {
  readonly isCluster: boolean;
  readonly #client: Redis;
  readonly #isOwn: boolean;
  readonly #waiters = new Set<Waiter>();
  #lastError: Error | undefined;
  #isRedialling = false;
  #nextRedial = 0;

  constructor(settings: Settings) {
    const given = appClient(settings.redis);
    this.#client = given ?? ownClient(settings);
    this.#isOwn = !given;
    this.isCluster = this.#client.isCluster;
    if (this.#isOwn) this.#client.on('error', (error: Error) => (this.#lastError = error));
    this.#client.on('ready', this.#onReady).on('close', this.#onClose);
  }

  /** ioredis would queue the command, and run it long after its request had got a 503. */
  send<T>(command: Command<T>, deadline: Deadline): Promise<T> {
    if (this.#client.status !== 'ready' || this.#isRedialling) {
      return this.#nextAttempt(deadline).then(() => command(this.#client));
    }
    if (!this.isCluster) gather(this.#client.stream);
    return command(this.#client);
  }

  /** After a failover the address may lead to a new primary, while we are still on the old one. */
  write<T>(command: Command<T>, deadline: Deadline): Promise<T> {
    return this.send(command, deadline).catch((error: unknown) => {
      if (!isReadOnly(error) || this.isCluster || !this.#redial()) throw error;
      return this.send(command, inTime(deadline)).catch((again: unknown) => {
        if (isReadOnly(again)) this.#nextRedial = performance.now() + REDIAL_INTERVAL;
        throw again;
      });
    });
  }

  close(): void {
    this.#client.off('ready', this.#onReady).off('close', this.#onClose);
    this.#isRedialling = false;
    if (this.#isOwn && this.#client.status !== 'wait') this.#client.disconnect();
  }

  /** The answer to a ping comes after those of all commands under way, so none is cut off. */
  #redial(): boolean {
    if (this.#isRedialling) return true;
    if (performance.now() < this.#nextRedial) return false;
    this.#isRedialling = true;
    const hangUp = (): unknown => this.#isRedialling && this.#client.disconnect(true);
    this.#client.ping().then(hangUp, hangUp);
    return true;
  }

  #nextAttempt(deadline: Deadline): Promise<void> {
    return new Promise((resolve, reject) => {
      const { status } = this.#client;
      if (status === 'end' && !this.#isOwn) throw new Error('the Redis client has been closed');
      const waiter: Waiter = (error) => (error ? reject(error) : resolve());
      this.#waiters.add(waiter);
      deadline.onPass(() => this.#waiters.delete(waiter));
      // A failure reaches the waiters through the close event.
      if (status === 'wait' || status === 'end') this.#client.connect().catch(() => {});
    });
  }

  readonly #onReady = (): void => this.#wake();

  readonly #onClose = (): void => {
    if (!this.#isRedialling) this.#wake(this.#lastError ?? new Error('no connection to Redis'));
    this.#isRedialling = false;
  };

  #wake(error?: Error): void {
    this.#lastError = undefined;
    for (const waiter of this.#waiters) waiter(error);
    this.#waiters.clear();
  }
}

/** The commands of one turn of the event loop leave in one system call. */
function gather(socket: Writable): void {
  if (socket.writableCorked) return;
  socket.cork();
  void nextTurn().then(() => socket.uncork());
}

function isReadOnly(error: unknown): boolean {
  return /\bREADONLY\b/.test(String(error));
}

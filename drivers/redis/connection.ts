import type { Writable } from 'node:stream';
import type { Redis } from 'ioredis';
import { isIdleSince, KEEP_ALIVE_DELAY } from '../../lib/config/connection-options';
import type { Settings } from '../../lib/config/settings';
import { unavailableError } from '../../lib/model/errors';
import type { Deadline } from '../../lib/model/store';
import { checkDeadline } from '../../lib/storage/deadline';
import { nextTurn } from '../../lib/storage/event-loop';
import { appClient, ownClient } from './client';
import { requireDatabase } from './database-number';
import { isReplyError } from './replies';

// A NAT or load balancer may forget an idle connection, and reset it at its next use. So a command
// that loses its connection is sent once more, by us or by the app's client itself. The first try
// may have landed, which matters only for a write whose result counts: see `changeIfFound()`.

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
  /** When the server last answered. A Cluster has many, so its times are kept by hash tag. */
  readonly #lastAnswers = new Map<string, number>();
  #lastError: Error | undefined;
  /** How many times the connection, or one to a node of the Cluster, has been lost. */
  #losses = 0;
  /** True from a ready event until the next close event. */
  #isEstablished: boolean;
  /** Whether the present connection is known to be in the right database. */
  #isInDatabase = false;
  #isRedialling = false;
  #nextRedial = 0;

  constructor(settings: Settings) {
    const given = appClient(settings.redis);
    this.#client = given ?? ownClient(settings);
    this.#isOwn = !given;
    this.isCluster = this.#client.isCluster;
    if (this.#isOwn) this.#client.on('error', (error: Error) => (this.#lastError = error));
    this.#client.on('ready', this.#onReady).on('close', this.#onClose);
    if (this.isCluster) this.#client.on('-node', this.#onLoss).on('node error', this.#onLoss);
    this.#isEstablished = this.#client.status === 'ready';
    if (this.#isEstablished) this.#keepAlive();
  }

  /** For a read, or a write that does no harm if it runs twice. A Cluster needs one of its keys. */
  async send<T>(command: Command<T>, deadline: Deadline, key = ''): Promise<T> {
    for (let tries = 1; ; tries++) {
      // ioredis would queue the command, and run it long after its request had got a 503.
      if (!this.#isConnected()) await this.#nextAttempt(deadline);
      const lossesBefore = this.#losses;
      try {
        if (!this.#isInDatabase) await this.#checkDatabase(deadline);
        if (!this.isCluster) gather(this.#client.stream);
        const reply = await command(this.#client);
        this.#lastAnswers.set(this.#serverOf(key), Date.now());
        return reply;
      } catch (error) {
        const wasLost = this.#losses > lossesBefore || !this.#isConnected();
        if (!wasLost || isReplyError(error) || tries === 2 || deadline.passed) throw error;
      }
    }
  }

  /**
   * Runs a compare-and-set or a DEL on `key`, whose reply is 1 if it changed the record. A second
   * try that changes nothing may have met the work of the first. It fails, since the caller would
   * apply its changes again. An idle connection is tested first, so it never leads to that doubt.
   */
  async changeIfFound(key: string, command: Command<unknown>, deadline: Deadline): Promise<number> {
    if (isIdleSince(this.#lastAnswers.get(this.#serverOf(key)))) {
      // Unlike PING, GET reaches the key's own node, and is a command that we need anyway.
      await this.send((redis) => redis.get(key), deadline, key);
      checkDeadline(deadline);
    }
    let lossesAtFirstTry: number | undefined;
    const change: Command<unknown> = (redis) => {
      lossesAtFirstTry ??= this.#losses;
      return command(redis).catch((error: unknown) => {
        // A try that a replica has refused did not land, so the reconnection after it is no loss.
        if (isReadOnly(error) && lossesAtFirstTry === this.#losses) lossesAtFirstTry = undefined;
        throw error;
      });
    };
    const reply = Number(await this.write(change, deadline));
    if (reply === 1 || lossesAtFirstTry === this.#losses) return reply;
    throw unavailableError('lost its connection during a write, which may have been saved');
  }

  /** After a failover the address may lead to a new primary, while we are still on the old one. */
  write<T>(command: Command<T>, deadline: Deadline): Promise<T> {
    return this.send(command, deadline).catch((error: unknown) => {
      if (!isReadOnly(error) || this.isCluster || !this.#redial()) throw error;
      return this.send(command, checkDeadline(deadline)).catch((again: unknown) => {
        if (isReadOnly(again)) this.#nextRedial = performance.now() + REDIAL_INTERVAL;
        throw again;
      });
    });
  }

  close(): void {
    this.#client.off('ready', this.#onReady).off('close', this.#onClose);
    this.#client.off('-node', this.#onLoss).off('node error', this.#onLoss);
    this.#isRedialling = false;
    if (this.#isOwn && this.#client.status !== 'wait') this.#client.disconnect();
  }

  async #checkDatabase(deadline: Deadline): Promise<void> {
    await requireDatabase(this.#client);
    this.#isInDatabase = true;
    checkDeadline(deadline);
  }

  /** The status stays 'ready' for a moment after the socket has failed. */
  #isConnected(): boolean {
    if (this.#client.status !== 'ready' || this.#isRedialling) return false;
    return this.isCluster || this.#client.stream.writable;
  }

  /** Keys with the same hash tag are on the same node of a Cluster. */
  #serverOf(key: string): string {
    return this.isCluster ? key.slice(0, key.indexOf('}') + 1) : '';
  }

  /** A delay of 0, which is the default of ioredis 5, leaves it to the system. */
  #keepAlive(): void {
    if (this.isCluster || this.#client.options.keepAlive !== 0) return;
    this.#client.stream.setKeepAlive(true, KEEP_ALIVE_DELAY);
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

  readonly #onReady = (): void => {
    this.#isEstablished = true;
    this.#keepAlive();
    this.#wake();
  };

  readonly #onLoss = (): void => {
    this.#losses++;
  };

  /** The loss of a working connection fails no waiter. Only a failure to make the next one does. */
  readonly #onClose = (): void => {
    const willReconnect = this.#isEstablished && this.#client.status !== 'end';
    this.#losses++;
    this.#isEstablished = false;
    this.#isInDatabase = false;
    this.#isRedialling = false;
    if (!willReconnect) this.#wake(this.#lastError ?? new Error('no connection to Redis'));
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

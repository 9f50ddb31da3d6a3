import type { Writable } from 'node:stream';
import type { Redis } from 'ioredis';
import { isIdleSince, KEEP_ALIVE_DELAY } from '../../lib/config/connection-options';
import type { Settings } from '../../lib/config/settings';
import { unavailableError } from '../../lib/model/errors';
import type { Deadline } from '../../lib/model/store';
import { nextTurn, pause } from '../../lib/storage/event-loop';
import { checkDeadline } from '../../lib/storage/store-runner';
import { asAppClient, createClient } from './client';
import { requireDatabase } from './database-number';
import { isHandoffError, isPasswordError, isReplicaError, isReplyError } from './replies';

/*
 * Sends commands to Redis, and deals with a connection that breaks:
 * 1. Wait until the client is connected, and check that it is in the right database.
 * 2. Send the command. While ioredis hands the connection over to a new address, try again shortly.
 * 3. If the connection is lost before the reply, send the command once more. A NAT or load balancer
 *    may have forgotten an idle connection. The app's own client may do this resending itself.
 * 4. If a write is refused because the server has become a replica, reconnect and send it again.
 *
 * What must stay true:
 * - No command waits in the queue of ioredis, from which it could run after its request has failed.
 * - A write whose first try may have been saved is never reported as not made: see `writeOnce()`.
 */

type Waiter = (error?: Error) => void;
type Command<T> = (redis: Redis) => Promise<T>;

/** Milliseconds before the next reconnection, after one that led to a replica again. */
const RECONNECT_INTERVAL = 500;
/** Milliseconds between tries during a handoff. ioredis has no event for its end. */
const HANDOFF_PAUSE = 10;

/** An ioredis client, ours or the app's, that is given commands only while it is connected. */
export class Connection {
  readonly isCluster: boolean;
  readonly #client: Redis;
  readonly #isOwn: boolean;
  readonly #waiters = new Set<Waiter>();
  /** When the server last answered. A Cluster has many, so its times are kept by hash tag. */
  readonly #lastReplyTimes = new Map<string, number>();
  #lastError: Error | undefined;
  /** How many times the connection, or one to a node of the Cluster, has been lost. */
  #lossCount = 0;
  /** True from a ready event until the next close event. */
  #isEstablished: boolean;
  /** Whether the present connection is known to be in the right database. */
  #isDatabaseChecked = false;
  #isLeavingReplica = false;
  #nextReconnectTime = 0;
  /** The password to try if Redis refuses the present one. The two then change places. */
  #otherPassword: string | undefined;
  /** Whether the present attempt to connect is the second of such a pair. */
  #isTryingOtherPassword = false;

  constructor(settings: Settings, otherPassword?: string) {
    this.#otherPassword = otherPassword;
    const given = asAppClient(settings.redis);
    this.#client = given ?? createClient(settings);
    this.#isOwn = !given;
    this.isCluster = this.#client.isCluster;
    if (this.#isOwn) this.#client.on('error', this.#onError);
    this.#client.on('ready', this.#onReady).on('close', this.#onClose);
    if (this.isCluster) this.#client.on('-node', this.#onLoss).on('node error', this.#onLoss);
    this.#isEstablished = this.#client.status === 'ready';
    if (this.#isEstablished) this.#enableKeepAlive();
  }

  /** Steps 1 to 3, for a command that does no harm if it runs twice. `key` tells a Cluster's node. */
  async send<T>(command: Command<T>, deadline: Deadline, key = ''): Promise<T> {
    let isResent = false;
    for (;;) {
      if (!this.#isConnected()) await this.#waitForConnection(deadline);
      const lossesBefore = this.#lossCount;
      try {
        if (!this.#isDatabaseChecked) await this.#checkDatabase(deadline);
        if (!this.isCluster) corkForOneTurn(this.#client.stream);
        const reply = await command(this.#client);
        this.#lastReplyTimes.set(this.#nodeKey(key), Date.now());
        return reply;
      } catch (error) {
        if (isHandoffError(error)) {
          await pause(HANDOFF_PAUSE);
          checkDeadline(deadline);
          continue;
        }
        const wasLost = this.#lossCount > lossesBefore || !this.#isConnected();
        if (!wasLost || isReplyError(error) || isResent || deadline.passed) throw error;
        isResent = true;
      }
    }
  }

  /**
   * Runs a compare-and-set or a DEL on `key`, whose reply is 1 if it changed the record.
   *
   * If a second try changes nothing, the reason may be that the first was saved. This then rejects,
   * because the caller would otherwise apply its changes twice. To keep that rare, a connection
   * that has been idle is tested with a read first.
   */
  async writeOnce(key: string, command: Command<unknown>, deadline: Deadline): Promise<number> {
    if (isIdleSince(this.#lastReplyTimes.get(this.#nodeKey(key)))) {
      // Unlike PING, GET reaches the key's own node, and is a command that we need anyway.
      await this.send((redis) => redis.get(key), deadline, key);
      checkDeadline(deadline);
    }
    let lossesAtFirstTry: number | undefined;
    const change: Command<unknown> = (redis) => {
      lossesAtFirstTry ??= this.#lossCount;
      return command(redis).catch((error: unknown) => {
        // A try that was refused was not saved, so the next try counts as the first.
        const isRefused = isReplicaError(error) || isHandoffError(error);
        if (isRefused && lossesAtFirstTry === this.#lossCount) lossesAtFirstTry = undefined;
        throw error;
      });
    };
    const reply = Number(await this.write(change, deadline));
    if (reply === 1 || lossesAtFirstTry === this.#lossCount) return reply;
    throw unavailableError('lost its connection during a write, which may have been saved');
  }

  /** Like `send()`, with step 4. After a failover, the same address may lead to the new primary. */
  async write<T>(command: Command<T>, deadline: Deadline): Promise<T> {
    try {
      return await this.send(command, deadline);
    } catch (error) {
      if (!isReplicaError(error) || this.isCluster) throw error;
      if (this.#startReconnect() === 'too soon') throw error;
    }
    checkDeadline(deadline);
    try {
      return await this.send(command, deadline);
    } catch (error) {
      if (isReplicaError(error)) this.#nextReconnectTime = performance.now() + RECONNECT_INTERVAL;
      throw error;
    }
  }

  close(): void {
    this.#client.off('ready', this.#onReady).off('close', this.#onClose);
    this.#client.off('-node', this.#onLoss).off('node error', this.#onLoss);
    this.#isLeavingReplica = false;
    if (this.#isOwn && this.#client.status !== 'wait') this.#client.disconnect();
  }

  async #checkDatabase(deadline: Deadline): Promise<void> {
    await requireDatabase(this.#client);
    this.#isDatabaseChecked = true;
    checkDeadline(deadline);
  }

  /** The status stays 'ready' for a moment after the socket has failed. */
  #isConnected(): boolean {
    if (this.#client.status !== 'ready' || this.#isLeavingReplica) return false;
    return this.isCluster || this.#client.stream.writable;
  }

  /** The key up to the end of its hash tag. In a Cluster, keys that share this share a node. */
  #nodeKey(key: string): string {
    return this.isCluster ? key.slice(0, key.indexOf('}') + 1) : '';
  }

  /** The default `keepAlive` of ioredis 5 is 0, which means the system's delay of about two hours. */
  #enableKeepAlive(): void {
    if (this.isCluster || this.#client.options.keepAlive !== 0) return;
    this.#client.stream.setKeepAlive(true, KEEP_ALIVE_DELAY);
  }

  #startReconnect(): 'started' | 'too soon' {
    if (this.#isLeavingReplica) return 'started';
    if (performance.now() < this.#nextReconnectTime) return 'too soon';
    this.#isLeavingReplica = true;
    const reconnect = (): void => {
      if (this.#isLeavingReplica) this.#client.disconnect(true);
    };
    // The reply to a ping comes after those of all commands under way, so none of them is cut off.
    this.#client.ping().then(reconnect, reconnect);
    return 'started';
  }

  /** Resolves when the client is connected, and rejects if its next attempt to connect fails. */
  #waitForConnection(deadline: Deadline): Promise<void> {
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
    this.#isTryingOtherPassword = false;
    this.#enableKeepAlive();
    this.#notifyWaiters();
  };

  /** ioredis 5 follows a refused password with the errors of its next commands, which say less. */
  readonly #onError = (error: Error): void => {
    if (!isPasswordError(this.#lastError)) this.#lastError = error;
  };

  readonly #onLoss = (): void => {
    this.#lossCount++;
  };

  /** The loss of a working connection fails no waiter. Only a failure to make the next one does. */
  readonly #onClose = (): void => {
    const willReconnect = this.#isEstablished && this.#client.status !== 'end';
    this.#lossCount++;
    this.#isEstablished = false;
    this.#isDatabaseChecked = false;
    this.#isLeavingReplica = false;
    if (willReconnect || this.#swapRefusedPassword() === 'one more try') return;
    this.#notifyWaiters(this.#lastError ?? new Error('no connection to Redis'));
  };

  /** The client reconnects by itself, with whatever password its options have by then. */
  #swapRefusedPassword(): 'one more try' | 'failed' {
    if (this.#otherPassword === undefined || !isPasswordError(this.#lastError)) return 'failed';
    const { options } = this.#client;
    [options.password, this.#otherPassword] = [this.#otherPassword, options.password];
    this.#isTryingOtherPassword = !this.#isTryingOtherPassword;
    if (!this.#isTryingOtherPassword) return 'failed';
    this.#lastError = undefined;
    return 'one more try';
  }

  #notifyWaiters(error?: Error): void {
    this.#lastError = undefined;
    for (const waiter of this.#waiters) waiter(error);
    this.#waiters.clear();
  }
}

/** Makes the commands of one turn of the event loop leave in one system call. */
function corkForOneTurn(socket: Writable): void {
  if (socket.writableCorked) return;
  socket.cork();
  void nextTurn().then(() => socket.uncork());
}

import { expect } from 'chai';
import { DatabaseDriver } from 'koa-ci-session';
import { checkStore } from 'koa-ci-session/testing';
import mysql from 'mysql2/promise';
import { clock } from '../support/clock.mjs';
import { describeWith, server } from '../support/machine.mjs';
import { onCleanUp, rejection } from '../support/site.mjs';
import {
  classOf,
  createTable,
  forEachDriver,
  PG_APP_POOL,
  SERVERS,
  sql,
} from '../support/stores.mjs';
import { expiring, memoryStore, MISTAKES } from './faulty-stores.mjs';

const messageFor = async (store) => (await rejection(checkStore(store))).message;

forEachDriver('checkStore', [...SERVERS, PG_APP_POOL], (open, driver) => {
  it('passes our store, and leaves it open with only the sessions that it had', async () => {
    let store;
    class Checked extends classOf(driver) {
      static openStore = (settings) => (store = super.openStore(settings));
    }
    const site = await open({ sess_driver: Checked });
    const browser = await site.signIn();
    const ids = await site.storage.ids();
    await checkStore(store);
    expect(await site.storage.ids()).to.deep.equal(ids);
    expect(await browser.get('user')).to.equal(7);
  });
});

describe('checkStore', () => {
  for (const [mistake, message, change] of MISTAKES) {
    it(`catches a store that ${mistake}, and removes its records`, async () => {
      const records = new Map();
      expect(await messageFor(memoryStore(change, records)))
        .to.match(/^The store broke a rule of SessionStore.\nRule: .+\nSeen: .+$/)
        .and.match(message)
        .and.not.match(/[\da-f]{32}/);
      expect(records.size).to.equal(0);
    });
  }

  it('passes stores that use the freedom which the contract gives them', async () => {
    const refuse = () => Promise.reject(new Error('refused'));
    const isLarge = (record) => record.user_data.length > 4000;
    const stores = [
      memoryStore((records, good) => ({
        insert: (record) =>
          records.has(record.session_id) || isLarge(record) ? refuse() : good.insert(record),
        replace: (previous, next) => (isLarge(next) ? refuse() : good.replace(previous, next)),
      })),
      memoryStore((_, good) => ({
        async read(ids) {
          for (const id of ids) {
            await new Promise(setImmediate);
            if (good.read([id])) return { ...good.read([id]), extra: 1 };
          }
        },
        collect: (before) => good.collect(before, 1),
      })),
      { ...memoryStore(expiring((ttl) => ttl * 1000)), collect: undefined },
    ];
    await Promise.all(stores.map(checkStore));
  });

  it('can run twice at once on one store', async () => {
    const store = memoryStore();
    await Promise.all([checkStore(store), checkStore(store)]);
  });

  it("leaves others' records, even expired ones, and calls the store as the library does", async () => {
    const others = [1, 1000, clock.now() - 10 ** 7, clock.now()].map((last_activity, i) => {
      const session_id = `${i}`.repeat(32);
      return [session_id, { session_id, last_activity }];
    });
    const records = new Map(others);
    const expectOneSession = (ids) => {
      for (const id of ids) expect(id).to.match(new RegExp(`^${ids[0].slice(0, 3)}[\\da-f]{29}$`));
    };
    let isClosed = false;
    const change = (_, good) => ({
      read(ids, deadline) {
        expectOneSession(ids);
        expect(deadline).to.include({ passed: false }).and.respondTo('onPass');
        return good.read(ids);
      },
      replace(previous, next) {
        expectOneSession([previous.session_id, next.session_id]);
        return good.replace(previous, next);
      },
      close: () => (isClosed = true),
    });
    await checkStore(memoryStore(change, records));
    expect([...records]).to.deep.equal(others);
    expect(isClosed).to.equal(false);
  });

  it('names a call that hangs, tells the store, and removes its records', async () => {
    const records = new Map();
    let isTold = false;
    const replace = (...args) => new Promise(() => args.at(-1).onPass(() => (isTold = true)));
    const message = await messageFor(memoryStore(() => ({ replace }), records));
    expect(message).to.include('replace() did not answer within 5 seconds');
    expect([isTold, records.size]).to.deep.equal([true, 0]);
  });

  it('says when records may be left, and shows no password', async () => {
    const remove = () => Promise.reject(new Error('cannot reach redis://app:hunter2@cache'));
    expect(await messageFor(memoryStore(() => ({ remove, read: () => undefined })))).to.include(
      'Some test records may be left',
    );
    expect(await messageFor(memoryStore(() => ({ remove }))))
      .to.include('remove() rejected')
      .and.not.include('hunter2');
  });

  it('says what to pass in place of something that is not a store', async () => {
    for (const [given, message] of [
      [DatabaseDriver, /not a driver class.*openStore\(\)/],
      [undefined, /not undefined/],
      ['redis://app:hunter2@cache', /not a string\./],
      [Promise.resolve(memoryStore()), /Await it/],
      [{ ...memoryStore(), replace: undefined }, /lacks replace\(\)\./],
      [{ ...memoryStore(), collect: true }, /collect must be a method/],
    ]) {
      const error = await rejection(checkStore(given));
      expect(error).to.be.instanceOf(TypeError).and.include({ code: 'SESSION_INVALID_ARGUMENT' });
      expect(error.message).to.match(message);
    }
  });
});

describeWith(['mariadb'], "checkStore on a user's own store for MariaDB", () => {
  /** A correct store, unless `options` has it make a mistake. */
  async function sqlStore({
    table,
    pool: poolOptions,
    compare = 'user_data = BINARY ?',
    insert = 'INSERT',
    change,
  } = {}) {
    const name = await createTable(table);
    const pool = mysql.createPool({ uri: (await server('mariadb')).url, ...poolOptions });
    onCleanUp(() => pool.end());
    const query = async (text, ...values) => (await pool.query(text, [name, ...values]))[0];
    const count = async (...args) => (await query(...args)).affectedRows;
    const store = {
      read: async (ids) => (await query('SELECT * FROM ?? WHERE session_id IN (?)', ids))[0],
      insert: (record) => query(`${insert} INTO ?? SET ?`, record),
      replace: async ({ session_id, user_data }, next) =>
        (await count(
          `UPDATE ?? SET ? WHERE session_id = ? AND ${compare}`,
          next,
          session_id,
          user_data,
        )) > 0,
      remove: async (id) => (await count('DELETE FROM ?? WHERE session_id = ?', id)) > 0,
      collect: (before, limit) =>
        count('DELETE FROM ?? WHERE last_activity < ? LIMIT ?', before, limit),
    };
    return {
      store: { ...store, ...change?.(store, query) },
      rows: () => sql('SELECT 1 FROM ??', [name]),
    };
  }

  const selectThenUpdate = (store, query) => ({
    async replace({ session_id, user_data }, next) {
      if ((await store.read([session_id]))?.user_data !== user_data) return false;
      await query('UPDATE ?? SET ? WHERE session_id = ?', next, session_id);
      return true;
    },
  });

  const selectThenInsert = (store) => ({
    async insert(record) {
      if (!(await store.read([record.session_id]))) await store.insert(record);
    },
  });

  it('passes a correct one, even if its pool counts only rows that changed', async () => {
    const { store, rows } = await sqlStore({ pool: { flags: ['-FOUND_ROWS'] } });
    await checkStore(store);
    expect(await rows()).to.deep.equal([]);
  });

  for (const [mistake, message, options] of [
    ['the default collation', /only in case/, { compare: 'user_data = ?' }],
    [
      'a _bin collation, which pads',
      /trailing space/,
      { compare: 'user_data = ? COLLATE utf8mb4_bin' },
    ],
    ['LIKE BINARY', /replace\(\)/, { compare: 'user_data LIKE BINARY ?' }],
    ['REPLACE INTO', /never overwrites/, { insert: 'REPLACE' }],
    [
      'INSERT IGNORE into a short column',
      /never truncates/,
      { insert: 'INSERT IGNORE', table: { data: 'varchar(8000)' } },
    ],
    ['a CHAR column, which drops spaces', /user_agent/, { table: { agent: 'char(120)' } }],
    ['a BLOB that is read as a Buffer', /Buffer/, { table: { data: 'blob' } }],
    [
      'SELECT and then REPLACE INTO',
      /insert\(\) is atomic/,
      { insert: 'REPLACE', change: selectThenInsert },
    ],
    ['SELECT and then UPDATE', /replace\(\) is atomic/, { change: selectThenUpdate }],
  ]) {
    it(`catches ${mistake}`, async () => {
      const { store, rows } = await sqlStore(options);
      expect(await messageFor(store)).to.match(message);
      expect(await rows()).to.deep.equal([]);
    });
  }
});

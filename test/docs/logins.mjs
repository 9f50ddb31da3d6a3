// The columns and session items that the guards in the docs read.
import { configOf, createDatabase } from './samples.mjs';

export const phpString = (text) => `s:${text.length}:"${text}";`;

const USERS = [
  'CREATE TABLE ??.users (id int PRIMARY KEY, email text, active tinyint)',
  "INSERT INTO ??.users VALUES (7, 'ada@shop.example', 1), (8, 'inactive@shop.example', 0)",
];

export const OWN_LOGIN = {
  config: configOf(3),
  environment: async () => ({ DATABASE_URL: await createDatabase(USERS) }),
  record: (id) => `user_id|${phpString(`${id}`)}logged_in|b:1;`,
};

export const ION_AUTH = {
  config: configOf(3),
  environment: async () => ({
    ION_AUTH_SESSION_HASH: 'current',
    DATABASE_URL: await createDatabase(USERS),
  }),
  /** The record of a login. A hash of null stands for the versions that store none. */
  record(id, hash = 'current') {
    const login = `identity|${phpString('ada@shop.example')}user_id|${phpString(`${id}`)}`;
    return hash === null ? login : `${login}ion_auth_session_hash|${phpString(hash)}`;
  },
};

export const SHIELD = {
  config: configOf(4),
  ids: { ada: 7, banned: 8, inactive: 9, deleted: 10, mustReset: 11, noPassword: 12, purged: 13 },
  environment: async () => ({
    DATABASE_URL: await createDatabase([
      `CREATE TABLE ??.users
        (id int PRIMARY KEY, username text, status text, active tinyint, deleted_at datetime)`,
      `INSERT INTO ??.users (id, status, active, deleted_at) VALUES
        (7, NULL, 1, NULL), (8, 'banned', 1, NULL), (9, NULL, 0, NULL),
        (10, NULL, 1, NOW()), (11, NULL, 1, NULL), (12, NULL, 1, NULL)`,
      'CREATE TABLE ??.auth_identities (user_id int, type text, secret text, force_reset tinyint)',
      `INSERT INTO ??.auth_identities VALUES
        (7, 'access_token', 'token', 0), (7, 'email_password', 'ada@shop.example', 0),
        (11, 'magic-link', 'token', 0), (11, 'email_password', 'reset@shop.example', 1)`,
    ]),
  }),
  record: (id) => `user|a:1:{s:2:"id";i:${id};}`,
  pendingRecord: (id) => `user|a:2:{s:2:"id";i:${id};s:11:"auth_action";${phpString('Email2FA')}}`,
};

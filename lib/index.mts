// `import` gets the same classes as `require`, and a default export that is the function.
export type * from './index.js';
export {
  CI_Session,
  ciSession,
  ciSession as default,
  CookieDriver,
  DatabaseDriver,
  defineConfig,
  FilesDriver,
  RedisDriver,
  SessionError,
  StoreDriver,
} from './index.js';

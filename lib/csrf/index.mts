// `import` gets the same function as `require`.
export type * from './index.js';
export { ciCsrf } from './index.js';

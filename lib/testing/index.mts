// `import` gets the same function as `require`.
export { checkStore } from './index.js';

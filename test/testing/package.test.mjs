import { expect } from 'chai';
import { createProject } from '../support/project.mjs';

const USAGE = `import type { SessionStore } from 'koa-ci-session';
import { checkStore } from 'koa-ci-session/testing';
export const check = (store: SessionStore): Promise<void> => checkStore(store);
// @ts-expect-error This is not a store.
void checkStore({});`;

describe('koa-ci-session/testing, from the tarball', () => {
  it('gives import and require the same function, and nothing else', async () => {
    const script = `const cjs = require('koa-ci-session/testing');
      import('koa-ci-session/testing').then(async (esm) => {
        console.log(Object.keys(cjs).join(), Object.keys(esm).join(), cjs.checkStore === esm.checkStore);
        const nothing = async () => {};
        const store = { read: nothing, insert: nothing, replace: nothing, remove: nothing };
        await cjs.checkStore(store).catch((error) => console.log(error.message));
      })`;
    const { stdout, stderr } = await createProject({}, []).node(['-e', script]);
    expect(stdout, stderr).to.match(/^checkStore checkStore true\nThe store broke a rule/);
  });

  const node10 = '--module commonjs --moduleResolution node10 --ignoreDeprecations 6.0';
  for (const [resolution, args] of [
    ['nodenext', 'usage.cts usage.mts'],
    ['node10', `${node10} usage.ts`],
  ]) {
    it(`has types under moduleResolution ${resolution}`, async () => {
      const files = { 'usage.cts': USAGE, 'usage.mts': USAGE, 'usage.ts': USAGE };
      const project = createProject(files, ['@types/koa', '@types/node']);
      const result = await project.tsc('--noEmit', '--skipLibCheck', ...args.split(' '));
      expect(result).to.include({ code: 0, stdout: '' });
    });
  }
});

import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect } from 'chai';
import { ROOT } from '../examples/setup.mjs';
import { scratchFolder } from './support/servers.mjs';
import { rejection } from './support/site.mjs';

describe('a test in a worker process', () => {
  it('fails on an unhandled rejection', async () => {
    const file = join(scratchFolder(), 'rejects.mjs');
    const test =
      "it('rejects', (done) => { Promise.reject(new Error('lost')); setImmediate(done); })";
    writeFileSync(file, test);
    const args = ['node_modules/mocha/bin/mocha.js', '--parallel', '--jobs=2', file];
    const { stdout } = await rejection(promisify(execFile)(process.execPath, args, { cwd: ROOT }));
    expect(stdout)
      .to.include('lost')
      .and.match(/^0 passed, [1-9] failed$/m);
  });
});

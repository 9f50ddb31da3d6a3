import { execFile } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect } from 'chai';
import { ROOT } from '../examples/setup.mjs';
import { scratchFolder } from './support/servers.mjs';
import { rejection } from './support/site.mjs';

describe('the build before a test run', () => {
  it('is skipped only while the sources and the output are as it left them', async function () {
    this.timeout(120_000);
    const folder = scratchFolder();
    const at = (path) => join(folder, path);
    const compilerOptions = { rootDir: '.', types: [], lib: ['es5'], skipLibCheck: true };
    fs.cpSync(join(ROOT, 'examples/setup.mjs'), at('examples/setup.mjs'));
    fs.symlinkSync(join(ROOT, 'node_modules'), at('node_modules'));
    fs.writeFileSync(at('package.json'), '{}');
    fs.writeFileSync(at('tsconfig.json'), JSON.stringify({ compilerOptions, include: ['lib'] }));
    fs.mkdirSync(at('lib'));
    for (const name of ['a', 'b']) fs.writeFileSync(at(`lib/${name}.ts`), 'export const n = 1;');
    const script = "import('./examples/setup.mjs').then((setup) => setup.installAndBuild())";
    const build = () => promisify(execFile)(process.execPath, ['-e', script], { cwd: folder });
    const lastBuilt = () => fs.statSync(at('.cache/last-build')).mtimeMs;

    await Promise.all([build(), build()]);
    const first = lastBuilt();
    await build();
    expect(lastBuilt()).to.equal(first);

    fs.rmSync(at('lib/b.ts'));
    await build();
    expect(fs.readdirSync(at('dist/lib'))).to.deep.equal(['a.js']);

    fs.writeFileSync(at('dist/lib/a.js'), 'from another branch');
    await build();
    expect(fs.readFileSync(at('dist/lib/a.js'), 'utf8')).to.include('n = 1');

    fs.writeFileSync(at('lib/a.ts'), 'export const n = m;');
    for (let run = 0; run < 2; run++)
      expect((await rejection(build())).stdout).to.include('TS2304');
    expect(fs.readdirSync(at('.cache'))).to.deep.equal(['last-build']);
  });
});

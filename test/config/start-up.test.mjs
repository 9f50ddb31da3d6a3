// The usual config file is compiled without Babel, and must mean what it does with it.
import { readdirSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { expect } from 'chai';
import * as ownExports from '../../dist/lib/index.js';
import { loadSettings } from '../../dist/lib/config/load.js';
import { compilePlainModule } from '../../dist/lib/config/plain-module.js';
import { createProject } from '../support/project.mjs';
import { scratchFolder } from '../support/servers.mjs';
import { KEY, thrown } from '../support/site.mjs';

/** A class sends a file to Babel. */
const FOR_BABEL = '\n;class Unused {}';
const exporting = (name) => `export default { sess_cookie_name: ${name} }`;

function load(source, ending = 'ts') {
  const folder = scratchFolder();
  writeFileSync(
    join(folder, 'name.ts'),
    "export let name = 'no'; export const set = () => (name = 'ok');",
  );
  const file = join(folder, `session.${ending}`);
  writeFileSync(file, source);
  return loadSettings({ config_file: file, encryption_key: KEY }, ownExports);
}

/** Each of these files gives the cookie the name 'ok'. */
const PLAIN = [
  `import { defineConfig, type SessionConfig } from 'koa-ci-session'\nexport default defineConfig({ sess_cookie_name: "ok" })`,
  `import { SessionConfig } from 'koa-ci-session';\nconst config: Partial<SessionConfig> = { sess_cookie_name: 'ok' };\nexport default config;`,
  `import type { X } from 'absent';\r\n${exporting("'ok' as const")} satisfies X;\r\n`,
  `import path from 'node:path';\nimport { basename as base } from 'path';\n${exporting("base(path.join('a', 'ok'))")}`,
  `import * as path from 'node:path';\nimport './name';\n${exporting("path.basename('/ok')")}`,
  `declare module 'koa-ci-session' {\n  interface SessionData { id?: number; roles: string[] }\n}\n${exporting("'ok'")}`,
  `const all = { a: 'o,k' };\n${exporting("all.a!.split(',')[0]! + String('k')!")}`,
  `const o = 'o' as unknown as 'o' | 'k'\n${exporting('`${o}k`')}`,
  `/* it's\nexport default 1 */ // "\n${exporting("'// a as b, /* c.d! */'.length === 21 && 'ok'")}`,
  `const all = { a: 1, as: 2 };\n${exporting("all.a!==all.as && '0' + '$&' === \"0$&\" && 'ok'")}`,
  `const strict = (() => { try { undeclared = 1; } catch { return 'ok'; } })();\n${exporting('strict')}`,
];

const NOT_PLAIN = [
  `const same = (x) => x;\n${exporting("same<String>('ok')")}`,
  `${exporting("'o//k'.replace(/[//']+/, '')")}`,
  `${exporting("`${'o' as string}${`k`}`")}`,
  `${exporting("'o\\\nk'")}`,
  `namespace Names { export const a = 'ok'; }\n${exporting('Names.a')}`,
  `const enum Names { A = 'ok' }\n${exporting('Names.A')}`,
  `const mark = (c) => { c.label = 'ok'; };\n@mark class A {}\n${exporting('A.label')}`,
  `import { name, set } from './name.ts';\nset();\n${exporting('name')}`,
  `import { Type } from 'absent';\n${exporting("'ok' as Type")}`,
  `${exporting("basename('/ok')")};\nimport { basename } from 'node:path';`,
  `${exporting("this === undefined && 'ok'")}`,
  `const config = { sess_cookie_name: 'ok' };\nexport { config as default };`,
  `const __filename = 'ok';\n${exporting('__filename')}`,
];

describe('compiling a config file', () => {
  for (const source of PLAIN) {
    it(`needs no Babel for ${JSON.stringify(source)}`, () => {
      expect(compilePlainModule(source, true)).to.be.a('string');
      expect(compilePlainModule(source + FOR_BABEL, true)).to.equal(undefined);
      expect(load(source))
        .to.include({ sess_cookie_name: 'ok' })
        .and.deep.equal(load(source + FOR_BABEL));
    });
  }

  for (const source of NOT_PLAIN) {
    it(`leaves to Babel ${JSON.stringify(source)}`, () => {
      expect(compilePlainModule(source, true)).to.equal(undefined);
      expect(load(source).sess_cookie_name).to.equal('ok');
    });
  }

  it('gives the position of a syntax error', () => {
    const mistakes = [
      ['// A comment\nexport default {\n  a: 1 b: 2 }', 'ts', ':3:7'],
      ['if (true) {\nexport default {} }', 'ts', ':2:0'],
      ['export default {} as const', 'mjs', ':1:17'],
    ];
    for (const [source, ending, place] of mistakes) {
      expect(thrown(() => load(source, ending)).message).to.include(`session.${ending}${place}.`);
    }
  });

  it('runs a file once, even if it throws a SyntaxError', () => {
    const runs = (globalThis.configRuns = []);
    const { message } = thrown(() => load("configRuns.push(1);\nexport default JSON.parse('{');"));
    delete globalThis.configRuns;
    expect(message).to.include('JSON');
    expect(runs).to.have.length(1);
  });
});

describe('an app with the config of init', () => {
  const START =
    "require('koa-ci-session').ciSession(); console.log(Object.keys(require.cache).join('\\n'))";

  for (const version of ['2', '3', '4']) {
    it(`starts under version ${version} without Babel or rare checks, and writes no file`, async () => {
      const project = createProject();
      await project.cli(['init', '--ci', version]);
      const files = () => readdirSync(project.folder, { recursive: true });
      const before = files();
      const { stdout, stderr } = await project.node(['-e', START], {
        env: { TMPDIR: project.folder },
      });
      expect(stdout, stderr).to.include('jiti.cjs').and.not.include('babel.cjs');
      const loaded = stdout.split('\n').filter((file) => file.includes('/lib/config/'));
      expect(loaded.map((file) => basename(file)))
        .to.have.lengthOf.at.most(8)
        .and.not.include('previous.js');
      expect(files()).to.deep.equal(before);
    });
  }
});

describe('the previous set-up', () => {
  const settingsOf = (given) => loadSettings({ config_file: false, encryption_key: KEY, ...given });

  it('is marked as implied only when it follows from cookie_prefix', () => {
    const prefixed = { ci_version: 3, cookie_prefix: 'my_' };
    for (const sess_previous of [undefined, null]) {
      const settings = settingsOf({ ...prefixed, sess_previous });
      expect(settings.isPreviousImplied).to.equal(true);
      expect(settings.previousSettings.cookieName).to.equal('my_ci_session');
    }
    const stated = { ...prefixed, sess_previous: { sess_cookie_name: 'old' } };
    for (const given of [stated, { ci_version: 3 }, { cookie_prefix: 'my_' }]) {
      expect(settingsOf(given)).not.to.have.property('isPreviousImplied');
    }
  });
});

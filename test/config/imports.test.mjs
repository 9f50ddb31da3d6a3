// Config files, and the name that each must give the cookie, however they are compiled.
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect } from 'chai';
import { loadSettings } from '../../dist/lib/config/load.js';
import { scratchFolder } from '../support/servers.mjs';
import { KEY, thrown } from '../support/site.mjs';

const MARK = "Object.defineProperty(exports, '__esModule', { value: true });";
const esPackage = (name, source, exports = './index.js') => ({
  [`node_modules/${name}/package.json`]: JSON.stringify({ type: 'module', exports }),
  [`node_modules/${name}/index.js`]: source,
});

const FILES = {
  'package.json': '{ "imports": { "#names": "./config/names.mjs" } }',
  'node_modules/plain/index.js': "exports.name = 'ok';",
  'node_modules/callable/index.js': "module.exports = () => 'ok';",
  'node_modules/text/index.js': "module.exports = 'ok';",
  'node_modules/instance/index.js':
    "module.exports = new (class { #name = 'ok'; get() { return this.#name; } })();",
  'node_modules/marked/index.js': `${MARK} exports.name = 'ok';`,
  'node_modules/both/index.js': `${MARK} exports.name = 'ok'; exports.default = () => 'ok';`,
  'node_modules/marked-text/index.js': `${MARK} exports.default = 'ok';`,
  ...esPackage('modern', "export default 'ok'; export const name = 'ok';"),
  ...esPackage('import-only', "import p from 'path'; export default p.basename('/ok');", {
    import: './index.js',
  }),
  ...esPackage('waits', "export default await Promise.resolve('ok');"),
  'config/data.json': '{ "name": "ok" }',
  'config/stages.json': '{ "default": { "first": "ok" }, "live": "ok" }',
  'config/names.mjs': "export default {}; export const name = 'ok';",
  'config/nothing.mjs': 'export default null;',
  'config/old.cjs': "module.exports = { name: 'ok' };",
  'config/typed.ts': "import p from 'node:path'; export default p.basename('/ok') as string;",
  'config/passes-on.mjs': "export { default } from 'node:path'; export * from 'plain';",
};

function load(ending, source) {
  const folder = scratchFolder();
  const file = `config/session.${ending}`;
  for (const [name, text] of Object.entries({ ...FILES, [file]: source })) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text);
  }
  return loadSettings({ config_file: join(folder, file), encryption_key: KEY });
}

/** Each row has a file's opening lines, and an expression that must give 'ok'. */
const AS_IN_NODE = [
  ["import path from 'node:path'", "path.basename('/ok')"],
  ["import path from 'path'", "path.basename('/ok')"],
  ["import { basename } from 'node:path'", "basename('/ok')"],
  ["import { default as path } from 'node:path'", "path.basename('/ok')"],
  ["import path, { sep } from 'node:path'", "path.basename(sep + 'ok')"],
  ["import * as path from 'node:path'", "path.basename(path.default.join('a', 'ok'))"],
  ["import * as all from 'node:path'; const { default: path } = all", "path.basename('/ok')"],
  ["import Emitter from 'node:events'", "new Emitter() instanceof Emitter && 'ok'"],
  ["import process from 'node:process'", "process === globalThis.process && 'ok'"],
  ["import plain from 'plain'", 'plain.name'],
  ["import { name } from 'plain'", 'name'],
  ["import * as plain from 'plain'", 'plain.default.name'],
  ["import call from 'callable'", 'call()'],
  ["import text from 'text'", 'text'],
  ["import instance from 'instance'", 'instance.get()'],
  ["import marked from 'marked'", 'marked.name'],
  ["import both from 'both'", 'both.default()'],
  ["import both from 'both'; const { default: call } = both", 'call()'],
  ["import { name } from 'both'", 'name'],
  ["import text from 'marked-text'", 'text.default'],
  ["import modern, { name } from 'modern'", 'modern === name && name'],
  ["import * as modern from 'modern'", 'modern.default'],
  ["import name from 'import-only'", 'name'],
  ["import data from './data.json' with { type: 'json' }", 'data.name'],
  ["import stages from './stages.json' with { type: 'json' }", 'stages.live'],
  ["import names from './names.mjs'", "names.name === undefined && 'ok'"],
  ["import nothing from './nothing.mjs'", "nothing === null && 'ok'"],
  ["import old from './old.cjs'", 'old.name'],
  ["import path, { name } from './passes-on.mjs'", 'path.basename(name)'],
  ["import { name } from '#names'", 'name'],
  ['', "import.meta.url.startsWith('file:') && 'ok'"],
  ['', "import.meta.filename.startsWith(import.meta.dirname) && 'ok'"],
  ['const { url, dirname } = import.meta', "url.includes(dirname) && 'ok'"],
  ['', "import.meta.resolve('./old.cjs').endsWith('/config/old.cjs') && 'ok'"],
  [
    "import m from 'node:module'; const require = m.createRequire(import.meta.url)",
    "require('plain').name",
  ],
  ["const __dirname = 'ok'", '__dirname'],
  ['async function later() { await (1); }', "'ok'"],
];

const AS_IN_A_BUNDLER = [
  ["import call from 'both'", 'call()'],
  ["import text from 'marked-text'", 'text'],
  ["import * as call from 'callable'", 'call()'],
  ["import * as instance from 'instance'", 'instance.get()'],
  ["import { name } from './data.json'", 'name'],
  ["import stages from './stages.json'", 'stages.first'],
  ["import name from './typed'", 'name'],
  ["import name from './typed.js'", 'name'],
  ['', "require('plain').default ?? require('plain').name"],
  ['', "__filename.startsWith(__dirname) && 'ok'"],
];

const COMMON_JS = [
  ["const path = require('node:path')", "path.basename('/ok')"],
  ['', "require('both').default()"],
  ['', "require('modern').default"],
  ['', "require('./data.json').name"],
  ['', "require('./typed.ts').default"],
  ['const later = () => import("node:path")', "'ok'"],
];

describe('a config file', () => {
  const itLoads = (endings, start, rows) => {
    for (const [opening, name] of rows) {
      it(`loads as .${endings.join(', .')} with ${opening}; ${name}`, () => {
        for (const ending of endings) {
          const source = `${opening};\n${start} { sess_cookie_name: ${name} };`;
          expect(load(ending, source).sess_cookie_name, ending).to.equal('ok');
        }
      });
    }
  };
  itLoads(['ts', 'js', 'mjs'], 'export default', [...AS_IN_NODE, ...AS_IN_A_BUNDLER]);
  itLoads(['ts', 'js', 'cjs'], 'module.exports =', COMMON_JS);
  itLoads(['js', 'cjs'], 'module.exports =', [['var package = 010', "package === 8 && 'ok'"]]);
  itLoads(['ts'], 'export default', [
    ["import path = require('node:path')", "path.basename('/ok')"],
    ["import type { X } from 'absent'; enum Name { A = 'ok' }", 'Name.A satisfies X'],
  ]);

  const WAITING = [
    'const key = await Promise.resolve(1)',
    'String(await 1)',
    'await (1)',
    'for await (const x of []);',
    "import 'waits'",
  ];
  for (const line of WAITING) {
    it(`is told what to do in place of ${line}`, () => {
      for (const ending of ['ts', 'mjs']) {
        const source = `${line};\nexport default { encryption_key: '${KEY}' };`;
        const { message } = thrown(() => load(ending, source));
        expect(message).to.match(/top-level await.*ciSession\(\{/);
        expect(message).to.include(`session.${ending}`).and.not.include(KEY);
      }
    });
  }
});

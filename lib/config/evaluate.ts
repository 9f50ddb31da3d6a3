// Runs a config file and the files that it imports. ciSession() cannot wait for a promise, so ES
// modules and TypeScript are compiled to CommonJS. Their imports must still give what Node's do.
import { isModuleNamespaceObject } from 'node:util/types';
import { runInThisContext } from 'node:vm';
import { compilePlainModule, parses } from './plain-module';

type Jiti = ReturnType<typeof import('jiti').createJiti>;
type TransformOptions = Parameters<Jiti['transform']>[0];

/** The name under which compiled code requires `HELPERS`. */
const HELPERS_NAME = 'koa-ci-session/compiled-imports';
/** The exports of the files that were compiled. */
const compiled = new WeakSet<object>();
const HELPERS = { compiled, withDefault };

/** What the compiler makes of a default or namespace import. The group is its variable. */
const COMPILED_IMPORT = /var (\S+) = _interopRequire(?:Default|Wildcard)\d*\((require\(".*?"\))\)/g;

/** Stands for `import.meta` where the compiler leaves it, as in `const { url } = import.meta`. */
const IMPORT_META =
  '({ url: require(`node:url`).pathToFileURL(__filename).href, filename: __filename, ' +
  'dirname: __dirname, resolve: jitiESMResolve })';

/** Compiles and runs a config file's source, and returns its exports. */
export function evaluate(file: string, source: string, ownExports?: object): unknown {
  const { createJiti } = require('jiti') as typeof import('jiti');
  const compiler = createJiti(file, { fsCache: false });
  const jiti = createJiti(file, {
    fsCache: false,
    interopDefault: false,
    // The file gets this very copy of the package, however it is installed.
    virtualModules: { 'koa-ci-session': ownExports, [HELPERS_NAME]: HELPERS },
    transform: (options) => ({ code: toCommonJs(options, compiler.transform) }),
  });
  // jiti runs the file in Node's main context. Under Jest, this module has a different process.env
  // from that context, so the two are made the same while the file runs.
  const main = runInThisContext('process') as NodeJS.Process;
  const { env } = main;
  main.env = process.env;
  try {
    return jiti.evalModule(source, { filename: file, async: false, forceTranspile: true });
  } finally {
    main.env = env;
  }
}

function toCommonJs(file: TransformOptions, compile: (file: TransformOptions) => string): string {
  // Compiling would put CommonJS into strict mode. Only import() needs it.
  const isCommonJs = !file.ts && parses(file.source) && !/\b(import|await)\s*\(/.test(file.source);
  if (isCommonJs) return file.source;

  // jiti loads Babel at the first call of compile().
  let code =
    compilePlainModule(file.source, Boolean(file.ts)) ?? compile({ ...file, interopDefault: true });
  if (!parses(code)) code = code.replace(/\bimport\.meta\b/g, IMPORT_META);
  // Outside an async function, "await (x)" would be taken for a call.
  const withoutCalls = code.replace(/(?<![\w$.])await\s*(?=[([`+-])/g, 'await void ');
  if (!parses(withoutCalls) && parses(`async () => {${code}\n}`)) {
    throw new Error(
      `${file.filename} has a top-level await, and ciSession() cannot wait. Await the value in ` +
        'your app instead, and pass it in, as in ciSession({ encryption_key: await fetchKey() }).',
    );
  }

  const helpers = `require('${HELPERS_NAME}')`;
  const linked = code.replace(COMPILED_IMPORT, (_, variable: string, required: string) => {
    if (!namesRead(code, variable).includes('default')) return `var ${variable} = ${required}`;
    const names = JSON.stringify(namesRead(code, `${variable}.default`));
    return `var ${variable} = ${helpers}.withDefault(${required}, ${names})`;
  });
  return `${linked}\n;${helpers}.compiled.add(exports);`;
}

/** The properties that `code` reads from `object`, as `object.name` or `{ name } = object`. */
function namesRead(code: string, object: string): string[] {
  const escaped = object.replace(/[$.]/g, '\\$&');
  const member = `(?<![\\w$])${escaped}(?:\\??\\.|\\[['"])([\\w$]+)`;
  const destructured = `\\{([^{}]*)\\}\\s*=\\s*${escaped}(?![\\w$.])`;
  const matches = [...code.matchAll(new RegExp(`${member}|${destructured}`, 'g'))];
  return matches.flatMap(([, name, list]) => name ?? list!.match(/(?<=(^|,)\s*)[\w$]+/g) ?? []);
}

/**
 * Gives a module the default export that its importer means. In Node, that of a CommonJS module is
 * all of `module.exports`. In TypeScript and bundlers it is `exports.default`, if there is one.
 * Configs are written both ways, so `names`, which the importer reads from it, decide.
 */
function withDefault(exported: unknown, names: string[]): unknown {
  const all = Object(exported) as { default?: unknown };
  if (isModuleNamespaceObject(all) || (compiled.has(all) && '__esModule' in all)) return all;
  const needsAll = names.some((name) => name in all && !(name in Object(all.default)));
  if ('default' in all && !needsAll) return all;
  return { __proto__: all, ...all, default: exported };
}

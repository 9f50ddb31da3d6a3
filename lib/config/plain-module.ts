// Compiles the usual config file to CommonJS without Babel, which takes longer to load than all the
// rest of the package. Such a file is JavaScript with imports at its top, one default export and a
// few simple types. The steps:
// 1. Drop the comments and put a number in place of each string, so that only code is matched.
// 2. Erase the types, and rewrite the imports and the export.
// 3. Have V8 parse the result. Any TypeScript that is left is a syntax error.
//
// What must stay true:
// - Nothing is run here, so a file that is refused can still go to Babel.
// - A file is refused whenever Babel might give it another meaning.
import { isBuiltin } from 'node:module';
import { compileFunction } from 'node:vm';

/** A comment, a string, or a template whose substitutions are only names. */
const COMMENT_OR_STRING =
  /\/\/.*|\/\*[^]*?\*\/|'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*"|`(?:[^`\\$]|\\.|\$(?!\{)|\$\{[\w.]+\})*`/g;
const STRING_NUMBER = /'(\d+)'/g;

/** A type such as `string`, `'a' | 'b'`, `Partial<SessionConfig>` or `SessionConfig['redis']`. */
const ONE_TYPE = String.raw`(?:[\w.]+(?:<[\w ,|']+>)?|'\d+')(?:\[(?:'\d+')?\])*`;
const TYPE = String.raw`${ONE_TYPE}(?:\s*\|\s*${ONE_TYPE})*`;
const INTERFACE = String.raw`interface \w+ \{(?:\s*\w+\??: ${TYPE}(?:[;,]|(?=\s)))*\s*\}`;

/** The TypeScript that can be erased, and what takes its place. */
const TYPE_SYNTAX: [RegExp, string][] = [
  [/^import type (?:\w+|\{[\w\s,]*\}) from '\d+'/gm, ';'],
  [new RegExp(String.raw`^declare module '\d+' \{(?:\s*${INTERFACE})*\s*\}`, 'gm'), ';'],
  [new RegExp(String.raw`\b((?:const|let) \w+): ${TYPE}(?= =\s)`, 'g'), '$1'],
  // The "!" of process.env.KEY! and of getKey()!,
  [/(?<=\.\w+|\])!(?!=)|(?<=[\w)])!(?=\s*[,;)}])/g, ''],
];
const ASSERTION = new RegExp(
  String.raw`(?<=[\w')\]}])(?: (?:as|satisfies) ${TYPE})+(?=\s*(?:[,;)\]}]|$)| *\r?\n\s*\w)`,
  'g',
);

/** An import at the start of the code. The groups are its default, its namespace, its names and its module. */
const IMPORT = /^[\s;]*import (?:(?:(\w+)|\* as (\w+)|\{([\w\s,]*)\}) from )?('\d+')(?=;| *\r?\n)/;

/**
 * What is left to Babel although V8 might accept it. A slash or a quote starts something that
 * step 1 cannot read, and `f<T>(x)` is a comparison in JavaScript. The words are those whose meaning
 * depends on the kind of module or on the compiler.
 */
const UNSURE =
  /[/<`'"\\#]|\b(?:import|default|exports|module|require|this|arguments|eval|await|class)\b/;

/** The variables that a CommonJS file is given. Babel renames a file's own variables of these names. */
const GIVEN = [
  'exports',
  'require',
  'module',
  '__filename',
  '__dirname',
  'jitiImport',
  'jitiESMResolve',
];

/** The file as CommonJS, or undefined if it needs Babel. */
export function compilePlainModule(source: string, isTypeScript: boolean): string | undefined {
  const strings: string[] = [];
  let code = source.replace(COMMENT_OR_STRING, (text) => {
    if (text.startsWith('/')) return /[\n\r\u2028\u2029]/.test(text) ? '\n' : ' ';
    strings.push(text);
    return `'${strings.length - 1}'`;
  });
  const withStrings = (text: string): string =>
    text.replace(STRING_NUMBER, (_, index: string) => strings[Number(index)]!);

  if (isTypeScript) {
    for (const [pattern, rest] of TYPE_SYNTAX) code = code.replace(pattern, rest);
  }
  let imports = '';
  for (let found = IMPORT.exec(code); found; found = IMPORT.exec(code)) {
    const [statement, defaultName, namespace, names, quoted] = found;
    const required = toRequire(withStrings(quoted!), defaultName ?? namespace, names, isTypeScript);
    if (!required) return undefined;
    imports += required;
    code = code.slice(statement.length);
  }
  // This comes after the imports, where "as" has another meaning.
  if (isTypeScript) code = code.replace(ASSERTION, '');

  const parts = code.split(/^export default(?= (?!function|async))/m);
  if (parts.length !== 2 || UNSURE.test(parts.join(' ').replace(STRING_NUMBER, ' ')))
    return undefined;
  const [before, after] = parts.map(withStrings);
  const start = `'use strict'; Object.defineProperty(exports, '__esModule', { value: true }); ${imports}${before}`;
  const whole = `${start};exports.default =${after}`;
  // If the start is complete by itself, the export is at the top level.
  return parses(start, GIVEN) && parses(whole, GIVEN) ? whole : undefined;
}

/**
 * The statement that stands for an import, or undefined if it needs Babel. A name that is imported
 * from an app's own file or package may be a type, or may change later, so a constant will not do.
 */
function toRequire(
  quoted: string,
  wholeName: string | undefined,
  names: string | undefined,
  isTypeScript: boolean,
): string | undefined {
  if (quoted.startsWith('`')) return undefined;
  const required = `require(${quoted});`;
  const module = quoted.slice(1, -1);
  if (wholeName) return isBuiltin(module) ? `const ${wholeName} = ${required}` : undefined;
  if (names === undefined) return required;
  if (!isBuiltin(module) && module !== 'koa-ci-session') return undefined;
  if (/\bdefault\b/.test(names)) return undefined;
  const values = isTypeScript ? names.replace(/\btype (?!as\b)\w+\s*(,|$)/g, '') : names;
  return `const {${values.replaceAll(' as ', ': ')}} = ${required}`;
}

/** Whether `code` is valid as the body of a function with these parameters. */
export function parses(code: string, parameters: string[] = []): boolean {
  try {
    compileFunction(code, parameters);
    return true;
  } catch {
    return false;
  }
}

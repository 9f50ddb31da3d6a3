import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { runInThisContext } from 'node:vm';
import { isMap, kindOf } from '../model/kinds';
import { configError } from '../model/errors';
import { loadDotEnvFor, readText } from './text-files';
import { wrong } from './readers';
import { checkWithPrevious } from './previous';
import type { Settings } from './settings';

const DEFAULT_FILES = ['ts', 'js', 'mjs', 'cjs'].map((ending) => `config/session.${ending}`);

/** The defaults, then the config file, then `overrides`. The file imports `ownExports` from us. */
export function loadSettings(overrides: unknown = {}, ownExports?: object): Settings {
  if (!isMap(overrides)) {
    throw configError(`ciSession() takes an object of settings, not ${kindOf(overrides)}.`);
  }
  if (typeof overrides.use === 'function' || 'originalUrl' in overrides) {
    throw configError('ciSession() takes settings or nothing. Write app.use(ciSession()).');
  }
  const { config_file, ...rest } = overrides;
  const file = findConfigFile(config_file);
  const given = file ? readConfigFile(file, ownExports) : {};
  for (const [name, value] of Object.entries(rest)) {
    if (value !== undefined || !(name in given)) given[name] = value;
  }
  return checkWithPrevious(given, whereLooked(file, config_file !== false));
}

/** For the error about a missing key. */
export function whereLooked(file: string | undefined, hasSearched: boolean): string {
  if (file) return `encryption_key is not set (not by ${file}, nor by a variable that it reads).`;
  if (!hasSearched) return 'encryption_key is not set, and config_file is false.';
  return (
    `No config file was found: looked for ${resolve(DEFAULT_FILES[0]!)}, and for .js, .mjs and ` +
    ".cjs. Start the app in its own folder, or pass config_file with the file's path."
  );
}

export function findConfigFile(named?: unknown): string | undefined {
  if (named === false) return undefined;
  if (named === undefined) return DEFAULT_FILES.map((file) => resolve(file)).find(existsSync);
  if (typeof named !== 'string') wrong('config_file', named, 'a path or false');
  if (existsSync(named)) return resolve(named);
  throw configError(`config_file ${resolve(named)} does not exist. Correct the path.`);
}

export function readConfigFile(file: string, ownExports?: object): Record<string, unknown> {
  let exported: unknown;
  try {
    exported = evaluate(file, ownExports);
  } catch (error) {
    // The stack and any code frame may show the key.
    const lines = String((error as Error | undefined)?.message ?? error).split('\n');
    const place = /:\d+:\d+\s*$/.exec(lines[1] ?? '')?.[0].trim() ?? '';
    throw configError(`Could not load ${file}${place}. Correct this: ${lines[0]?.trim()}`);
  }
  const isModule = isMap(exported) && (exported.__esModule === true || 'default' in exported);
  const config = isModule ? (exported as { default?: unknown }).default : exported;
  if (!isMap(config) || Object.keys(config).length === 0) {
    throw configError(`${file} must export its settings: export default defineConfig({ … }).`);
  }
  return { ...config };
}

function evaluate(file: string, ownExports?: object): unknown {
  const source = readText(file);
  loadDotEnvFor(source);
  const { createJiti } = require('jiti') as typeof import('jiti');
  const jiti = createJiti(file, {
    fsCache: false,
    interopDefault: false,
    // The file gets this very copy of the package, however it is installed.
    virtualModules: { 'koa-ci-session': ownExports },
  });
  // jiti runs the file in Node's main context, and Jest gives us a process.env apart from that one.
  const main = runInThisContext('process') as NodeJS.Process;
  const { env } = main;
  main.env = process.env;
  try {
    return jiti.evalModule(source, { filename: file, async: false, forceTranspile: true });
  } finally {
    main.env = env;
  }
}

// Loads the settings for ciSession():
// 1. Find the config file, and set the variables that it names from `.env`.
// 2. Run the file, and apply the settings that were passed to ciSession() over what it exports.
// 3. Check the result and fill in the defaults. A mistake throws a config error.
// 4. Warn of an unreadable `.env`, a short key, and settings that have no effect.
import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { runInThisContext } from 'node:vm';
import { isMap, kindOf } from '../model/kinds';
import { configError } from '../model/errors';
import { fillEnvironment, readDotEnv, type DotEnv } from './dot-env';
import { explainUnreadable, warnOfUnreadable } from './dot-env-messages';
import { KEY_NOT_PASSED, keyNotListed, noConfigFile, noKeyInFile } from './missing-key';
import { readText } from './text-files';
import { throwInvalid } from './readers';
import { warnOfCookieSettings } from './php-settings';
import { checkWithPrevious } from './previous';
import type { Settings } from './settings';
import { warnOfShortKey } from './short-key';
import { warnOfUnusedSettings } from './unused';

const DEFAULT_FILES = ['ts', 'js', 'mjs', 'cjs'].map((ending) => `config/session.${ending}`);

/** A config file that has been run. */
export interface ConfigFile {
  path: string;
  /** The file's text. */
  source: string;
  /** The settings that it exports, not yet checked. */
  given: Record<string, unknown>;
  /** The `.env` files from which its variables were filled in. */
  dotEnv: DotEnv;
}

/**
 * Returns the checked settings. `overrides` wins over the config file, and the file over the
 * defaults. `ownExports` is what the config file gets when it imports 'koa-ci-session'.
 */
export function loadSettings(overrides: unknown = {}, ownExports?: object): Settings {
  if (!isMap(overrides)) {
    throw configError(`ciSession() takes an object of settings, not ${kindOf(overrides)}.`);
  }
  const isKoaAppOrContext = typeof overrides.use === 'function' || 'originalUrl' in overrides;
  if (isKoaAppOrContext) {
    throw configError(
      'ciSession() takes settings or nothing. Write app.use(ciSession()). Unlike koa-session, it ' +
        'does not need the app: its secret is the setting encryption_key, and not app.keys. ' +
        "docs/koa-session.md has the setting for each of koa-session's options.",
    );
  }
  const { config_file, ...rest } = overrides;
  const file = findConfigFile(config_file);
  const config = file ? readConfigFile(file, ownExports) : undefined;
  const given = { ...config?.given };
  for (const [name, value] of Object.entries(rest)) {
    // An undefined override keeps the file's value. Its name is still checked for misspelling.
    if (value !== undefined || !(name in given)) given[name] = value;
  }
  const missingKeyMessage = config_file === false ? KEY_NOT_PASSED : explainMissingKey(config);
  const settings = checkWithPrevious(given, missingKeyMessage);
  if (config) warnOfUnreadable(config.dotEnv, config.source);
  warnOfShortKey(settings);
  warnOfCookieSettings(given, settings);
  warnOfUnusedSettings(settings);
  return settings;
}

function explainMissingKey(config: ConfigFile | undefined): string {
  if (!config) return noConfigFile('config_file');
  if (!('encryption_key' in config.given)) return keyNotListed(config.path);
  return noKeyInFile(config.path, config.dotEnv);
}

/** The config file's full path, or undefined if there is none. `named` is `config_file`'s value. */
export function findConfigFile(named?: unknown): string | undefined {
  if (named === false) return undefined;
  if (named === undefined) return DEFAULT_FILES.map((file) => resolve(file)).find(existsSync);
  if (typeof named !== 'string') throwInvalid('config_file', named, 'a path or false');
  if (existsSync(named)) return resolve(named);
  throw configError(`config_file ${resolve(named)} does not exist. Correct the path.`);
}

/** Runs a config file, after setting the variables that it names from `.env`. */
export function readConfigFile(file: string, ownExports?: object): ConfigFile {
  const dotEnv = readDotEnv(file);
  let source: string;
  let exported: unknown;
  try {
    source = readText(file);
    fillEnvironment(dotEnv, source);
    exported = evaluate(file, source, ownExports);
  } catch (error) {
    throw loadError(file, error, dotEnv);
  }
  const isModule = isMap(exported) && (exported.__esModule === true || 'default' in exported);
  const config = isModule ? (exported as { default?: unknown }).default : exported;
  if (!isMap(config) || Object.keys(config).length === 0) {
    throw configError(`${file} must export its settings: export default defineConfig({ … }).`);
  }
  return { path: file, source, given: { ...config }, dotEnv };
}

function loadError(file: string, error: unknown, { unreadable }: DotEnv): Error {
  // Only the first line and the position are kept, since a stack or a code frame may show the key.
  const lines = String((error as Error | undefined)?.message ?? error).split('\n');
  const place = /:\d+:\d+\s*$/.exec(lines[1] ?? '')?.[0].trim() ?? '';
  const message = `Could not load ${file}${place}. Correct this: ${lines[0]?.trim()}`;
  if (unreadable.length === 0) return configError(message);
  // A line like process.env.KEYS.split(',') throws when its variable is unset.
  return configError(`${message}\nThe cause may be that ${explainUnreadable(unreadable)}`);
}

/** Compiles and runs a config file's source, and returns its exports. */
function evaluate(file: string, source: string, ownExports?: object): unknown {
  const { createJiti } = require('jiti') as typeof import('jiti');
  const jiti = createJiti(file, {
    fsCache: false,
    interopDefault: false,
    // The file gets this very copy of the package, however it is installed.
    virtualModules: { 'koa-ci-session': ownExports },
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

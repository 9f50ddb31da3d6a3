// Loads the settings for ciSession():
// 1. Find the config file, and set the variables that it names from `.env`.
// 2. Run the file, and apply the settings that were passed to ciSession() over what it exports.
// 3. Check the result and fill in the defaults. A mistake throws a config error.
// 4. Warn of a missing file, an unreadable `.env`, a short key, and settings that may surprise.
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, resolve, sep } from 'node:path';
import { configError, kindOf } from '../model/errors';
import { isMap } from '../model/values';
import {
  explainUnreadable,
  fillEnvironment,
  KEY_NOT_PASSED,
  keyNotListed,
  noConfigFile,
  noKeyInFile,
  readDotEnv,
  readText,
  warnOfUnreadable,
  type DotEnv,
} from './dot-env';
import { evaluate } from './evaluate';
import { throwInvalid } from './readers';
import { checkSettings, isSettingName, type Settings } from './settings';
import { warnOfUnusedSettings } from './unused';
import { warnOfCookieSettings } from './version';

const DEFAULT_FILES = ['ts', 'js', 'mjs', 'cjs'].map((ending) => `config/session.${ending}`);

/** True while a file near the entry script runs. If it calls ciSession(), it must not run again. */
let isTryingFile = false;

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
  const config = loadConfigFile(config_file ?? undefined, ownExports);
  const given = { ...config?.given };
  for (const [name, value] of Object.entries(rest)) {
    // An undefined override keeps the file's value. Its name is still checked for misspelling.
    if (value !== undefined || !(name in given)) given[name] = value;
  }
  const missingKeyMessage = config_file === false ? KEY_NOT_PASSED : explainMissingKey(config);
  const settings = checkWithPrevious(given, missingKeyMessage);
  if (config) warnOfUnreadable(config.dotEnv, config.source);
  else if (config_file !== false && !isTryingFile) warnOfNoConfig(given);
  warnOfShortKey(settings);
  warnOfCookieSettings(given, settings);
  warnOfUnusedSettings(settings);
  return settings;
}

/** Checks the current set-up, and adds the previous one as `previousSettings` if there is one. */
export function checkWithPrevious(
  { sess_previous, ...given }: Record<string, unknown>,
  missingKeyMessage: string,
): Settings {
  const settings = checkSettings(given, missingKeyMessage);
  const isVersion2 = settings.ci_version === 2;
  // Versions 3 and 4 write NULL for a setting that is not used.
  const stated = isVersion2 ? sess_previous : (sess_previous ?? undefined);
  const mayBeImplied = !isVersion2 && Boolean(given.cookie_prefix);
  if (stated === undefined && !mayBeImplied) return settings;
  const { addPrevious } = require('./previous') as typeof import('./previous');
  return addPrevious(settings, given, stated, missingKeyMessage);
}

/** Warns if any key is short. It warns only once, since `sess_previous` usually has the same keys. */
export function warnOfShortKey({ keys, previousSettings }: Settings): void {
  const allKeys = [...keys, ...(previousSettings?.keys ?? [])];
  if (allKeys.every((key) => key.length >= 32)) return;
  process.emitWarning(
    'encryption_key has under 32 characters, so cookies may be forged by guessing it. ' +
      'Get a strong one from "npx ci-session keygen".',
    { code: 'SESSION_SHORT_KEY' },
  );
}

function explainMissingKey(config: ConfigFile | undefined): string {
  if (!config) return noConfigFile('config_file');
  if (!('encryption_key' in config.given)) return keyNotListed(config.path);
  return noKeyInFile(config.path, config.dotEnv);
}

/** Reads the file that `config_file` names, or else the one that is found. */
function loadConfigFile(named: unknown, ownExports?: object): ConfigFile | undefined {
  const file = findConfigFile(named);
  if (file) return readConfigFile(file, ownExports);
  if (named === false || isTryingFile) return undefined;
  isTryingFile = true;
  try {
    return readNearEntry(ownExports);
  } finally {
    isTryingFile = false;
  }
}

/**
 * Reads the config file that a build has put near the entry script. A file of that name may instead
 * be a module of the app, which calls ciSession() or exports something else. That is passed over.
 */
function readNearEntry(ownExports?: object): ConfigFile | undefined {
  const folders = entryFolders();
  for (const file of folders.map(configFileIn)) {
    if (!file) continue;
    const withoutComments = readText(file).replace(/\/\*[^]*?\*\/|\/\/.*/g, '');
    if (/\bciSession\)?\(/.test(withoutComments)) continue;
    const config = runConfigFile(file, readDotEnv(file, folders.at(-1)), ownExports);
    if (Object.keys(config.given).some(isSettingName)) return config;
  }
  return undefined;
}

/** The config file's full path, or undefined if there is none. `named` is `config_file`'s value. */
export function findConfigFile(named?: unknown): string | undefined {
  if (named === false) return undefined;
  if (named === undefined) return configFileIn(resolve());
  if (typeof named !== 'string') throwInvalid('config_file', named, 'a path or false');
  if (existsSync(named)) return resolve(named);
  throw configError(`config_file ${resolve(named)} does not exist. Correct the path.`);
}

function configFileIn(folder: string): string | undefined {
  return DEFAULT_FILES.map((file) => join(folder, file)).find(existsSync);
}

/** The entry script's folder and those above it, up to the app's top folder, which is the last. */
function entryFolders(): string[] {
  const script = entryScript();
  // A script in node_modules is a tool that runs the app, such as mocha.
  if (!script || script.split(sep).includes('node_modules')) return [];
  const folders: string[] = [];
  for (let folder = dirname(script); !folders.includes(folder); folder = dirname(folder)) {
    folders.push(folder);
    const isTop = ['package.json', 'node_modules'].some((name) => existsSync(join(folder, name)));
    if (isTop) return folders;
  }
  // Nothing shows where the app ends, so the folders above may be someone else's.
  return [dirname(script)];
}

/** The real path of the script that Node was started with. */
function entryScript(): string | undefined {
  const started = process.argv[1] ?? '';
  const isPm2 = /[\\/]pm2[\\/]lib[\\/]ProcessContainer/.test(started);
  const script = (isPm2 && process.env.pm_exec_path) || started;
  try {
    // This follows links, and completes "node ." and "node dist/server" as Node did.
    return createRequire(script).resolve(script);
  } catch {
    // There is no script, as under "node -e".
    return undefined;
  }
}

/** Without its config file, an app has version 2's results, under which a guard may admit anyone. */
function warnOfNoConfig(given: Record<string, unknown>): void {
  if ((given.ci_version ?? given.sess_driver ?? given.sess_use_database) !== undefined) return;
  process.emitWarning(
    'No config file was found, so sessions follow version 2 and are kept in cookies. Looked for ' +
      `config/session.ts, .js, .mjs and .cjs in ${[...new Set([resolve(), ...entryFolders()])].join(', ')}. ` +
      "Deploy the app's config file, or pass its path as config_file. If the app has none, pass " +
      'config_file: false to ciSession().',
    { code: 'SESSION_NO_CONFIG' },
  );
}

/** Runs a config file, and throws unless it exports settings. */
export function readConfigFile(file: string, ownExports?: object): ConfigFile {
  const config = runConfigFile(file, readDotEnv(file), ownExports);
  if (Object.keys(config.given).length > 0) return config;
  throw configError(`${file} must export its settings: export default defineConfig({ … }).`);
}

/** Runs a config file, after setting the variables that it names from `.env`. */
function runConfigFile(file: string, dotEnv: DotEnv, ownExports?: object): ConfigFile {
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
  return { path: file, source, given: isMap(config) ? { ...config } : {}, dotEnv };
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

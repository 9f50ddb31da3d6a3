// Finds the config file: where `config_file` says, in the working directory, or near the entry script.
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, resolve, sep } from 'node:path';
import { configError } from '../model/errors';
import { throwInvalid } from './readers';

const DEFAULT_FILES = ['ts', 'js', 'mjs', 'cjs'].map((ending) => `config/session.${ending}`);

/** The config file's full path, or undefined if there is none. `named` is `config_file`'s value. */
export function findConfigFile(named?: unknown): string | undefined {
  if (named === false) return undefined;
  if (named === undefined) return configFileIn(resolve());
  if (typeof named !== 'string') throwInvalid('config_file', named, 'a path or false');
  if (existsSync(named)) return resolve(named);
  throw configError(`config_file ${resolve(named)} does not exist. Correct the path.`);
}

export function configFileIn(folder: string): string | undefined {
  return DEFAULT_FILES.map((file) => join(folder, file)).find(existsSync);
}

/** The entry script's folder and those above it, up to the app's top folder, which is the last. */
export function entryFolders(): string[] {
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

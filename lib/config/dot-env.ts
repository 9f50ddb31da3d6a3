import { existsSync, lstatSync, statSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { readText } from './text-files';

/** A `.env` that exists but could not be read. */
export interface UnreadableFile {
  path: string;
  /** The system's error code, such as `EACCES`. */
  code: string;
}

/** What the `.env` files of an app hold, taken together. */
export interface DotEnv {
  /** Every place that was tried, in order. */
  paths: string[];
  /** Each variable, from the first file that has it. */
  variables: Map<string, { value: string; path: string }>;
  unreadable: UnreadableFile[];
}

/** Reads `.env` in the working directory, in the folders around `configFile`, and in `appFolder`. */
export function readDotEnv(configFile: string | undefined, appFolder?: string): DotEnv {
  const folders = new Set([resolve(), ...(configFile ? foldersAround(configFile) : [])]);
  if (appFolder) folders.add(appFolder);
  const paths = [...folders].map((folder) => join(folder, '.env'));
  const dotEnv: DotEnv = { paths, variables: new Map(), unreadable: [] };
  for (const path of paths) {
    try {
      for (const [name, value] of Object.entries(parseFile(path))) {
        if (!dotEnv.variables.has(name)) dotEnv.variables.set(name, { value, path });
      }
    } catch (error) {
      dotEnv.unreadable.push({ path, code: String((error as NodeJS.ErrnoException).code) });
    }
  }
  return dotEnv;
}

/** For `app/config/session.ts`, these are `app` and `app/config`. */
function foldersAround(configFile: string): string[] {
  const folder = dirname(configFile);
  // A config file may lie in the app's top folder. A .env above that folder is not the app's.
  const isTopFolder = basename(folder) !== 'config' && existsSync(join(folder, 'package.json'));
  return isTopFolder ? [folder] : [dirname(folder), folder];
}

/** A file's variables, or none if nothing is at `path`. Throws if something unreadable is there. */
function parseFile(path: string): Record<string, string> {
  // Unlike stat, lstat also finds a link whose target is missing.
  if (!lstatSync(path, { throwIfNoEntry: false })) return {};
  // Reading a named pipe could wait for ever. Reading a folder throws, which reports it.
  const stats = statSync(path);
  if (!stats.isFile() && !stats.isDirectory()) return {};
  // Node 20's own parser joins a blank or indented line to the name that follows it.
  const { parse } = require('dotenv') as typeof import('dotenv');
  return parse(readText(path));
}

/** Copies to `process.env` only the variables that a config file's `source` names, if they are unset. */
export function fillEnvironment({ variables }: DotEnv, source: string): void {
  const words = new Set(source.match(/\w+/g));
  for (const [name, { value }] of variables) {
    if (words.has(name)) process.env[name] ??= value;
  }
}

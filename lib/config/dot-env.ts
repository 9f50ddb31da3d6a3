// The `.env` files: where they are, how their text is read, and what to say when one is unreadable
// or gives no key.
import { existsSync, lstatSync, readFileSync, statSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';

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

/** The encoding that a byte-order mark names. Windows PowerShell writes UTF-16. */
export function encodingOf(bytes: Buffer): 'utf-8' | 'utf-16le' | 'utf-16be' {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return 'utf-16le';
  return bytes[0] === 0xfe && bytes[1] === 0xff ? 'utf-16be' : 'utf-8';
}

/** The text, without its byte-order mark. */
export function decodeText(bytes: Buffer): string {
  return new TextDecoder(encodingOf(bytes)).decode(bytes);
}

export function readText(file: string): string {
  return decodeText(readFileSync(file));
}

const FIXES: Record<string, string> = {
  EACCES: "Let the app's user read the file and enter its folder.",
  EPERM: "Let the app's user read the file and enter its folder.",
  ENOENT: 'It is a link to a file that does not exist. Correct the link.',
  ELOOP: 'It is a link that leads back to itself. Correct the link.',
  EISDIR: 'It is a folder. Put a file in its place, or set the variables in the environment.',
};

/** Names each file, why it cannot be read, and the fix. */
export function explainUnreadable(files: UnreadableFile[]): string {
  const sentences = files.map(({ path, code }) => {
    const fix = FIXES[code] ?? 'Make the file readable.';
    return `${path} cannot be read (${code}). ${fix}`;
  });
  return sentences.join(' ');
}

/** Warns if an unreadable `.env` may hold variables that a config file's `source` reads. */
export function warnOfUnreadable({ unreadable }: DotEnv, source: string): void {
  // Python projects have a folder named .env, which is no mistake.
  const files = unreadable.filter(({ code }) => code !== 'EISDIR');
  const named = new Set(source.match(/(?<=\benv(?:\.|\[['"]))\w+/g));
  const unset = [...named].filter((name) => !(name in process.env));
  if (files.length === 0 || unset.length === 0) return;
  process.emitWarning(
    `${explainUnreadable(files)} Until then, these variables stay unset: ${unset.join(', ')}.`,
    { code: 'SESSION_DOTENV' },
  );
}

// The rest are the texts of the error about a missing encryption_key. Their advice depends on the
// cause: where a key may already exist, a new one would sign every user out.

const GET_A_KEY =
  'Run "npx ci-session init" in the app\'s folder, which writes config/session.ts and puts a key ' +
  'in .env, or get a key from "npx ci-session keygen".';

export const KEY_NOT_PASSED =
  'encryption_key is not set, and config_file is false, so .env is not read. If the key is there, ' +
  `start Node with --env-file=.env. Is this a new app? ${GET_A_KEY}`;

/** The message if there is no config file. `option` is `config_file` or `--config`. */
export function noConfigFile(option: string): string {
  return (
    `No config file was found: looked for ${resolve('config/session.ts')}, and for .js, .mjs and ` +
    `.cjs. Deploy it with the app, start in the app's own folder, or pass ${option} with the file's path. ` +
    `Is this a new app? ${GET_A_KEY}`
  );
}

/** The message if the config file gave no key, even with the variables from `.env`. */
export function noKeyInFile(file: string, dotEnv: DotEnv): string {
  if (dotEnv.unreadable.length > 0) return keyIsUnreadable(dotEnv);
  return (
    `encryption_key is not set (not by ${file}, nor by a variable that it reads). ` +
    `Looked for variables in the environment, ${dotEnv.paths.join(', ')}. ${GET_A_KEY}`
  );
}

/** The message if the config file has no `encryption_key` line, so that no `.env` can help. */
export function keyNotListed(file: string): string {
  return (
    `encryption_key is not set (not by ${file}, which lacks that setting). Add the line ` +
    `"encryption_key: process.env.CI_ENCRYPTION_KEY," to it. If you have no key yet, put one ` +
    'from "npx ci-session keygen" into that variable.'
  );
}

/** The message if the key may be in a `.env` that cannot be read. */
export function keyIsUnreadable({ unreadable }: DotEnv): string {
  return `encryption_key is not set, and ${explainUnreadable(unreadable)}`;
}

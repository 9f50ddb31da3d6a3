// The texts of the error about a missing encryption_key. Their advice depends on the cause: where
// a key may already exist, a new one would sign every user out.
import { resolve } from 'node:path';
import type { DotEnv } from './dot-env';
import { explainUnreadable } from './dot-env-messages';

const GET_A_KEY =
  'Run "npx ci-session init" in the app\'s folder, which writes config/session.ts and puts a key ' +
  'in .env, or get a key from "npx ci-session keygen".';

export const KEY_NOT_PASSED = `encryption_key is not set, and config_file is false. ${GET_A_KEY}`;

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

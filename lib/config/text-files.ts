import { readFileSync, statSync } from 'node:fs';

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

export function readDotEnv(): Record<string, string> {
  // Python projects have a folder of this name.
  if (!statSync('.env', { throwIfNoEntry: false })?.isFile()) return {};
  // Node 20's own parser joins a blank or indented line to the name that follows it.
  return (require('dotenv') as typeof import('dotenv')).parse(readText('.env'));
}

/** Fills in, from `.env`, the unset variables that `source` names. The others are the app's. */
export function loadDotEnvFor(source: string): void {
  const words = new Set(source.match(/\w+/g));
  try {
    for (const [name, value] of Object.entries(readDotEnv())) {
      if (words.has(name)) process.env[name] ??= value;
    }
  } catch (error) {
    const unset = source
      .match(/(?<=\benv(?:\.|\[['"]))\w+/g)
      ?.filter((name) => !(name in process.env));
    if (!unset?.length) return;
    process.emitWarning(
      `.env cannot be read (${(error as NodeJS.ErrnoException).code}), so these stay unset: ` +
        `${[...new Set(unset)].join(', ')}. If the app needs them, let its user read the file.`,
      { code: 'SESSION_DOTENV' },
    );
  }
}

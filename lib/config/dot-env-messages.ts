import type { DotEnv, UnreadableFile } from './dot-env';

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

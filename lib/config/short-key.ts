import type { Settings } from './settings';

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

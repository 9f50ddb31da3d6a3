import type { Settings } from './settings';

/** One warning for all the keys, since `sess_previous` usually inherits the current ones. */
export function warnOfShortKey({ keys, previousSettings }: Settings): void {
  const allKeys = [...keys, ...(previousSettings?.keys ?? [])];
  if (allKeys.every((key) => key.length >= 32)) return;
  process.emitWarning(
    'encryption_key has under 32 characters, so cookies may be forged by guessing it. ' +
      'Get a strong one from "npx ci-session keygen".',
    { code: 'SESSION_SHORT_KEY' },
  );
}

import { join } from 'node:path';
import { readText } from '../config/dot-env';

const TEMPLATE = join(__dirname, '../../../config/session.ts');

/** Versions 3 and 4 ignore or refuse these. */
const VERSION_2_ONLY = ['cookie_prefix', 'sess_accept_formats', 'time_reference'];

/** The text of config/session.ts for a version. */
export function configText(version: number): string {
  // The example site switches on DATABASE_URL. In another app, that may be any kind of database.
  let text = readText(TEMPLATE).replace('Boolean(process.env.DATABASE_URL)', 'false');
  if (version === 2) return text;

  /** Replaces a setting's line, and the comment above it. */
  const replaceSetting = (name: string, lines: string): void => {
    text = text.replace(new RegExp(` {2}//.*\\n {2}${name}:.*\\n`), lines);
  };
  const set = (name: string, value: string, comment: string): void =>
    replaceSetting(name, `  // ${comment}\n  ${name}: ${value},\n`);
  for (const name of VERSION_2_ONLY) replaceSetting(name, '');
  set(
    'ci_version',
    `${version}`,
    'Whose calls and results to follow. It must agree with SessionVersion.',
  );
  set(
    'sess_expiration',
    '7200',
    'Seconds that an idle session lasts. 0 is until the browser closes, or a day.',
  );
  set('sess_time_to_update', '300', 'Seconds between changes of the ID. 0 is never.');
  set('sess_match_useragent', 'false', 'Whether a session is tied to its user agent.');
  set(
    'sess_format',
    "'native'",
    `'ci${version}' shares sessions with a CodeIgniter ${version} site.`,
  );
  const declaration = `declare module 'koa-ci-session' {
  interface SessionVersion {
    ci_version: ${version};
  }
}`;
  // The first empty line is the one after the import.
  return text.replace(
    '\n\n',
    `\n\n// Gives ctx.session the types of this version.\n${declaration}\n\n`,
  );
}

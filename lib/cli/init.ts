import { randomBytes } from 'node:crypto';
import { appendFileSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { relative } from 'node:path';
import { decodeText, encodingOf, explainUnreadable, readDotEnv, readText } from '../config/dot-env';
import { findConfigFile } from '../config/load';
import { configText } from './template';

const NEXT_STEP = `
Next, save this as app.mjs, run "node app.mjs", and open http://127.0.0.1:3000

  import Koa from 'koa';
  import { ciSession } from 'koa-ci-session';

  const app = new Koa();
  app.use(ciSession());
  app.use((ctx) => {
    if (ctx.path !== '/') return;
    const visits = Number(ctx.session.userdata('visits')) + 1;
    ctx.session.set_userdata('visits', visits);
    ctx.body = \`Visit \${visits}\`;
  });
  app.listen(Number(process.env.PORT ?? 3000), '127.0.0.1');
`;

const MODULE_TYPE_ADVICE =
  'Your tsconfig.json has verbatimModuleSyntax, under which import and export need ES modules. ' +
  'Run: npm pkg set type=module';

export function newKey(): string {
  return randomBytes(32).toString('hex');
}

/** Writes the config file and a key, unless they exist, and prints what to do next. */
export function init(version: number): void {
  console.log(writeConfig(version));
  console.log(ensureKey());
  const isIgnored = existsSync('.gitignore') && /^[/*]*\.env\*?\s*$/m.test(readText('.gitignore'));
  if (!isIgnored) console.log('Keep the key out of git: add the line .env to .gitignore.');
  if (needsModuleType()) console.log(MODULE_TYPE_ADVICE);
  console.log(NEXT_STEP);
}

function needsModuleType(): boolean {
  const fileMatches = (file: string, pattern: RegExp): boolean =>
    existsSync(file) && pattern.test(readText(file));
  return (
    fileMatches('tsconfig.json', /^\s*"verbatimModuleSyntax":\s*true/m) &&
    !fileMatches('package.json', /"type":\s*"module"/)
  );
}

function writeConfig(version: number): string {
  const existing = findConfigFile();
  if (existing) {
    const also = version === 2 ? '' : ` For version ${version}, move it away and run this again.`;
    return `Kept ${relative('.', existing)}.${also}`;
  }
  mkdirSync('config', { recursive: true });
  writeFileSync('config/session.ts', configText(version), { flag: 'wx' });
  return 'Wrote config/session.ts.';
}

/** Adds a key only if there is certainly none, since a second one would sign every user out. */
function ensureKey(): string {
  const { variables, unreadable } = readDotEnv(findConfigFile());
  const key = variables.get('CI_ENCRYPTION_KEY');
  if (key?.value) return `Kept the CI_ENCRYPTION_KEY in ${relative('.', key.path)}.`;
  if (unreadable.length > 0)
    throw new Error(`No key was written. ${explainUnreadable(unreadable)}`);
  return writeKey();
}

/**
 * Appends a key to .env, in the file's own encoding and line ends. An empty CI_ENCRYPTION_KEY above
 * it does no harm, since the last line with a name is the one that counts.
 */
function writeKey(): string {
  const bytes = existsSync('.env') ? readFileSync('.env') : Buffer.alloc(0);
  const text = decodeText(bytes);
  const lineEnd = text.includes('\r\n') ? '\r\n' : '\n';
  const endsMidLine = text !== '' && !text.endsWith('\n');
  const line = `${endsMidLine ? lineEnd : ''}CI_ENCRYPTION_KEY=${newKey()}${lineEnd}`;
  const encoding = encodingOf(bytes);
  const addition = Buffer.from(line, encoding === 'utf-8' ? 'utf8' : 'utf16le');
  if (encoding === 'utf-16be') addition.swap16();
  appendFileSync('.env', addition, { mode: 0o600 });
  return 'Put a new CI_ENCRYPTION_KEY in .env.';
}

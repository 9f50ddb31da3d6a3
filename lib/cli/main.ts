#!/usr/bin/env node
import { buffer } from 'node:stream/consumers';
import { parseArgs } from 'node:util';
import { createTableSql } from '../../drivers/database/choose';
import { decodeText } from '../config/dot-env';
import { init, newKey } from './init';
import { inspect } from './inspect';
import { settingsWithKey, settingsWithoutKey, uncheckedSettings } from './settings';

const HELP = `Usage: ci-session <command> [--config <file>]

  init              Write config/session.ts, and put a new CI_ENCRYPTION_KEY in .env.
                    Overwrites nothing.
  keygen            Print a new key.
  schema            Print the CREATE TABLE statement for the configured table and format.
  inspect <cookie>  Say what a cookie holds, and whether it would be accepted. Takes a value,
                    name=value, a whole header or a bare ID, or - for standard input.
                    Changes nothing.
  check <url>       Prove that sessions are shared with a live CodeIgniter site, or say which
                    setting to change. The URL is a page of that site that starts a session.

  --config <file>   For schema, inspect and check: read this file, not config/session.ts.
                    A .env beside its folder, or in it, is read too.
  --ci <2|3|4>      For init: the version of CodeIgniter to follow. Default: 2.
                    For schema: print that version's own table, whatever sess_format is.
  --version, -v     Print the version of this package.
  --help, -h        Show this text.

Exit codes: 0 done, 1 failed (also a cookie that does not open), 2 wrong usage.`;

/** A / ? # or \ ends a URL's host, so the rest of a password with one would be printed as the path. */
const AMBIGUOUS_URL = /^https?:\/\/(?=.*:.*@).*[/?#\\].*@/i;

interface Command {
  /** What its one operand is, for the usage error. A command without this takes none. */
  operand?: string;
  takesConfig?: boolean;
  takesCiVersion?: boolean;
  run(args: Arguments, operand: string): void | Promise<void>;
}

const COMMANDS: Record<string, Command> = {
  init: {
    takesCiVersion: true,
    run: ({ ci }) => init(Number(ci ?? 2)),
  },
  keygen: {
    run: () => console.log(newKey()),
  },
  schema: {
    takesConfig: true,
    takesCiVersion: true,
    run({ config, ci }) {
      const settings = settingsWithoutKey(config, ci);
      console.log(createTableSql(settings));
    },
  },
  inspect: {
    operand: 'one cookie, in quotes, or -',
    takesConfig: true,
    async run({ config }, operand) {
      const settings = settingsWithKey(config);
      const text = operand === '-' ? await readInput() : operand;
      await inspect(text, settings);
    },
  },
  check: {
    operand: 'the URL of a PHP page that starts a session, like https://shop.example/login',
    takesConfig: true,
    async run({ config }, operand) {
      const withoutQuery = operand.replace(/\?[^=@]*=.*/, '');
      if (AMBIGUOUS_URL.test(withoutQuery)) {
        throw new UsageError(
          'Cannot tell where the password in this URL ends. In a password, write / as %2F, ? as ' +
            '%3F, # as %23 and \\ as %5C. After the host, write @ as %40.',
        );
      }
      const isUrl = /^https?:\/\//i.test(operand) && URL.canParse(operand);
      if (!isUrl) throw new UsageError(`check takes ${this.operand}.`);
      const { check } = require('./check') as typeof import('./check');
      await check(new URL(operand), uncheckedSettings(config));
    },
  },
};

interface Arguments {
  help?: boolean;
  version?: boolean;
  config?: string;
  ci?: string;
  words: string[];
}

class UsageError extends Error {}

function parse(args: string[]): Arguments {
  try {
    const options = {
      help: { type: 'boolean', short: 'h' },
      version: { type: 'boolean', short: 'v' },
      config: { type: 'string' },
      ci: { type: 'string' },
    } as const;
    const { values, positionals } = parseArgs({ args, options, allowPositionals: true });
    return { ...values, words: positionals };
  } catch (error) {
    // After its first sentence, Node's message explains a syntax that no command here needs.
    const [firstSentence] = (error as Error).message.split('. ');
    throw new UsageError(`${firstSentence}.`);
  }
}

async function run(argv: string[]): Promise<void> {
  const args = parse(argv);
  const [name = '', ...operands] = args.words;
  if (args.help || name === 'help') return console.log(HELP);
  if (args.version) {
    const { version } = require('../../../package.json') as { version: string };
    return console.log(version);
  }
  const command = chooseCommand(name, operands, args);
  await command.run(args, operands[0] ?? '');
}

/** The command with this name. Throws if there is none, or if it does not take these arguments. */
function chooseCommand(name: string, operands: string[], { config, ci }: Arguments): Command {
  if (!name) throw new UsageError('Name a command.');
  if (!Object.hasOwn(COMMANDS, name)) {
    // It may be an operand with a secret, such as a URL with a password.
    throw new UsageError(`Unknown command "${name.replace(/:.*/s, '').slice(0, 20)}".`);
  }
  const command = COMMANDS[name]!;
  if (operands.length !== (command.operand ? 1 : 0)) {
    throw new UsageError(`${name} takes ${command.operand ?? 'no arguments'}.`);
  }
  if (config !== undefined && !command.takesConfig) {
    throw new UsageError(`${name} does not take --config.`);
  }
  if (ci !== undefined && (!command.takesCiVersion || !/^[234]$/.test(ci))) {
    throw new UsageError('--ci goes with init or schema, and takes 2, 3 or 4.');
  }
  return command;
}

async function readInput(): Promise<string> {
  return decodeText(await buffer(process.stdin));
}

// A program that reads our output, such as head, may close the pipe early. That is no failure.
process.stdout.on('error', () => {});

run(process.argv.slice(2))
  .catch((error: unknown) => {
    const isUsage = error instanceof UsageError;
    console.error(`ci-session: ${error instanceof Error ? error.message : String(error)}`);
    if (isUsage) console.error(`\n${HELP}`);
    process.exitCode = isUsage ? 2 : 1;
  })
  // A config file may have opened a pool of its own, which would keep the process alive.
  .finally(() => process.stdout.write('', () => process.exit()));

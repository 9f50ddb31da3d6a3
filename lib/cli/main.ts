#!/usr/bin/env node
import { buffer } from 'node:stream/consumers';
import { parseArgs } from 'node:util';
import { createTableSql } from '../../drivers/database/table';
import { decodeText } from '../config/text-files';
import { init, newKey } from './init';
import { inspect } from './inspect';
import { settingsWithKey, settingsWithoutKey } from './settings';

const HELP = `Usage: ci-session <command> [--config <file>]

  init              Write config/session.ts, and put a new CI_ENCRYPTION_KEY in .env.
                    Overwrites nothing.
  keygen            Print a new key.
  schema            Print the CREATE TABLE statement for the configured table and format.
  inspect <cookie>  Say what a cookie holds, and whether it would be accepted. Takes a value,
                    name=value, a whole header or a bare ID, or - for standard input.
                    Changes nothing.

  --config <file>   For schema and inspect: read this file, not config/session.ts.
                    A .env beside its folder, or in it, is read too.
  --ci <2|3|4>      For init: the version of CodeIgniter to follow. Default: 2.
                    For schema: print that version's own table, whatever sess_format is.
  --version, -v     Print the version of this package.
  --help, -h        Show this text.

Exit codes: 0 done, 1 failed (also a cookie that does not open), 2 wrong usage.`;

const OPERANDS = new Map(Object.entries({ init: 0, keygen: 0, schema: 0, inspect: 1 }));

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
    throw new UsageError(`${(error as Error).message.split('. ')[0]}.`);
  }
}

async function run(args: string[]): Promise<void> {
  const { help, version, config, ci, words } = parse(args);
  const [command = '', ...operands] = words;
  if (help || command === 'help') return console.log(HELP);
  if (version)
    return console.log((require('../../../package.json') as { version: string }).version);
  if (!OPERANDS.has(command)) {
    throw new UsageError(
      command ? `Unknown command "${command.slice(0, 20)}".` : 'Name a command.',
    );
  }
  if (operands.length !== OPERANDS.get(command)) {
    const expected = command === 'inspect' ? 'one cookie, in quotes, or -' : 'no arguments';
    throw new UsageError(`${command} takes ${expected}.`);
  }
  if (config !== undefined && (command === 'init' || command === 'keygen')) {
    throw new UsageError(`${command} does not take --config.`);
  }

  if (ci !== undefined && (!['init', 'schema'].includes(command) || !/^[234]$/.test(ci))) {
    throw new UsageError('--ci goes with init or schema, and takes 2, 3 or 4.');
  }

  if (command === 'init') init(Number(ci ?? 2));
  if (command === 'keygen') console.log(newKey());
  if (command === 'schema') {
    console.log(createTableSql(settingsWithoutKey(config, ci)));
  }
  if (command === 'inspect') {
    const settings = settingsWithKey(config);
    await inspect(operands[0] === '-' ? await readInput() : operands[0]!, settings);
  }
}

async function readInput(): Promise<string> {
  return decodeText(await buffer(process.stdin));
}

// The reader may stop early, as head does.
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

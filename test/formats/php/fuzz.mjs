// npm run fuzz [inputs] [seed]: mutates valid serialize() text and feeds it to the parser.
import assert from 'node:assert';
import { fileURLToPath } from 'node:url';
import { parseArray, parseSession } from '../../../dist/lib/formats/php/parse.js';
import { toPlain } from '../../../dist/lib/formats/php/plain.js';
import { serializeArray, serializeEntries } from '../../../dist/lib/formats/php/serialize.js';

const SEEDS = [
  'a:0:{}',
  'a:4:{s:1:"a";i:-12;s:1:"b";d:1.0E+25;s:1:"c";b:1;i:7;N;}',
  'a:2:{s:9:"__proto__";a:1:{s:5:"admin";b:1;}s:1:"s";s:5:"a";\xff}";}',
  'a:3:{i:0;O:4:"Cart":2:{s:4:"\0*\0a";a:1:{i:0;i:1;}s:4:"self";r:2;}i:1;r:2;i:2;R:3;}',
  'a:4:{i:0;a:2:{i:0;i:1;i:1;R:3;}i:1;a:2:{i:0;R:2;i:1;R:2;}i:2;a:1:{i:0;R:4;}i:3;R:5;}',
  'a:3:{i:0;E:8:"Suit:Ace";i:1;C:3:"Box":6:{x:i:0;}i:2;d:NAN;}',
];
const PIECES = [
  'a:1:{i:0;',
  'R:2;',
  'r:3;',
  'R:1;',
  'N;',
  '}',
  '|',
  '"',
  ';',
  ':',
  '-',
  '999999999',
  '9'.repeat(30),
  '\0',
];

const RECORDS = [
  '',
  'n|i:-12;f|d:1.0E+25;|b:1;__ci_vars|a:1:{s:1:"n";s:3:"new";}',
  'a|O:4:"Cart":2:{s:4:"\0*\0a";a:1:{i:0;i:1;}s:4:"self";r:1;}b|r:1;c|R:2;__proto__|s:3:"x|y";',
  'a|a:2:{i:0;i:1;i:1;R:2;}b|a:2:{i:0;R:1;i:1;R:1;}e|E:8:"Suit:Ace";c|C:3:"Box":6:{x:i:0;}',
];

/** CodeIgniter 2's array, and the record of versions 3 and 4. */
export const NOTATIONS = {
  array: {
    seeds: SEEDS,
    parse: parseArray,
    write: (entries) => serializeArray(entries.map(([key, value]) => [key.text, value])),
  },
  record: {
    seeds: RECORDS,
    parse: parseSession,
    write: (entries) =>
      serializeEntries(
        entries.map(([key, value]) => [`${key}|`, value]),
        0,
      ),
  },
};

const plain = (entries) =>
  entries.map(([key, value]) => [key.content ?? key, toPlain(value, String)]);

/** Returns how many inputs were accepted. Each of those must read, and survive being rewritten. */
export function fuzz(inputs, seed, { seeds, parse, write } = NOTATIONS.array) {
  const below = (limit) => {
    seed = (Math.imul(seed, 1664525) + 1013904223) >>> 0;
    return Math.floor((seed / 2 ** 32) * limit);
  };
  const pick = (list) => list[below(list.length)];
  const mutations = [
    (text, at) => text.slice(0, at),
    (text, at) => text.slice(0, at) + text.slice(at + 1 + below(6)),
    (text, at) => text.slice(0, at) + pick(PIECES) + text.slice(at),
    (text, at) => text.slice(0, at) + String.fromCharCode(below(256)) + text.slice(at + 1),
    (text, at) => text.slice(0, at) + pick(SEEDS).slice(below(40)),
    (text, at) => text.slice(0, at) + text.slice(at).replace(/\d+/, below(10)),
    (text, at) =>
      text.slice(0, at) + text.slice(at).replace(/N;|[bRr]:\d;/, pick([...SEEDS, ...PIECES])),
  ];

  let accepted = 0;
  for (let i = 0; i < inputs; i++) {
    let text = pick(seeds);
    for (let n = below(3); n >= 0; n--) text = pick(mutations)(text, below(text.length));
    const entries = parse(text);
    if (!entries) continue;
    accepted++;
    assert.deepStrictEqual(plain(parse(write(entries))), plain(entries), JSON.stringify(text));
    assert.ok(parse(write(entries.slice(1))), JSON.stringify(text));
  }
  assert.strictEqual({}.admin, undefined);
  return accepted;
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const [inputs = 1_000_000, seed = 1] = process.argv.slice(2).map(Number);
  for (const [name, notation] of Object.entries(NOTATIONS)) {
    console.log(
      `${name}: ${inputs} inputs, seed ${seed}: ${fuzz(inputs, seed, notation)} accepted, no crash.`,
    );
  }
}

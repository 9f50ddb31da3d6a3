import { expect } from 'chai';
import { parseArray } from '../../../dist/lib/formats/php/parse.js';
import { fuzz, NOTATIONS } from './fuzz.mjs';

/** Each item refers twice to the one before, so it doubles when expanded. */
function doubling(count) {
  const item = (i) => `i:${i};a:2:{i:0;R:${i + 1};i:1;R:${i + 1};}`;
  return `a:${count + 1}:{i:0;s:1:"x";${Array.from({ length: count }, (_, i) => item(i + 1)).join('')}}`;
}

/** Each item wraps the one before, so it deepens when expanded. */
function deepening(count) {
  const item = (i) => `i:${i};a:1:{i:0;R:${i + 1};}`;
  return `a:${count + 1}:{i:0;N;${Array.from({ length: count }, (_, i) => item(i + 1)).join('')}}`;
}

describe('the PHP parser', () => {
  const refused = {
    'a truncated text': 'a:1:{i:0;s:3:"ab',
    'a length that is too long': 'a:1:{i:0;s:999999999:"a";}',
    'a length that is too short': 'a:1:{i:0;s:1:"ab";}',
    'a negative length': 'a:1:{i:0;s:-1:"";}',
    'a huge count': 'a:999999999:{i:0;N;}',
    'a count past any integer': `a:${'9'.repeat(100000)}:{}`,
    'deep nesting': `${'a:1:{i:0;'.repeat(100000)}N;${'}'.repeat(100000)}`,
    'a reference bomb': doubling(60),
    'nesting by references': deepening(200),
    'a reference to nothing': 'a:1:{i:0;R:9;}',
    "a reference past a class's own notation": 'a:3:{i:0;C:1:"A":2:{N;}i:1;i:1;i:2;R:3;}',
    'an array as a key': 'a:1:{a:0:{}N;}',
    'text after the end': 'a:0:{}x',
    'anything but an array': 'O:1:"A":0:{}',
  };
  for (const [what, text] of Object.entries(refused)) {
    it(`refuses ${what}`, () => expect(parseArray(text)).to.equal(undefined));
  }

  it('accepts references within its limits', () => {
    expect(parseArray(doubling(8))).to.have.length(9);
    expect(parseArray(deepening(100))).to.have.length(101);
  });

  it('survives seeded mutations of a record', () =>
    expect(fuzz(30000, 7, NOTATIONS.record)).to.be.above(1000));

  it('survives seeded mutations', () => expect(fuzz(30000, 7)).to.be.above(1000));
});

// Real PHP reads what Koa wrote, and writes what Koa reads.
import { expect } from 'chai';
import fc from 'fast-check';
import { Rijndael256 } from '../../../dist/lib/formats/ci2/rijndael.js';
import { clock } from '../../support/clock.mjs';
import { describeWith, server } from '../../support/machine.mjs';
import { fixture, startSite, thrown } from '../../support/site.mjs';
import { createTable, forEachDriver, LEGACY, MARIADB, sql } from '../../support/stores.mjs';
import { CHANGES } from '../php/changes.mjs';
import { startPhp } from './php.mjs';

const withPhp = (drivers) =>
  drivers.map((driver) => ({ ...driver, tools: [...driver.tools, 'php'] }));

/** PHP has one kind of array. */
function asPhpReads(value) {
  if (typeof value !== 'object' || value === null) return value === 0 ? 0 : value;
  const entries = Object.entries(value).map(([key, entry]) => [key, asPhpReads(entry)]);
  const isList = entries.every(([key], i) => key === `${i}`);
  return isList ? entries.map(([, entry]) => entry) : Object.fromEntries(entries);
}

/** Seeded values go from Koa to PHP, where a copy is made that goes back. Returns how many did. */
async function exchangeRandomValues(site, php, alphabet) {
  const text = fc.string({
    unit: fc.constantFrom(...'aZ09 "\';:{}%+&=\n', ...alphabet),
    maxLength: 8,
  });
  const key = fc.oneof(
    text,
    fc.constantFrom('0', '1', '-5', '007', '__proto__', '9223372036854775808'),
  );
  const number = fc.oneof(fc.integer(), fc.double({ noNaN: true, noDefaultInfinity: true }));
  const { value } = fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 2 },
      fc.oneof(text, number, fc.boolean(), fc.constant(null)),
      fc.array(tie('value'), { maxLength: 3 }),
      fc.dictionary(key, tie('value'), { maxKeys: 3 }),
    ),
  }));
  let kept = 0;
  const property = fc.asyncProperty(key, value, async (key, value) => {
    const browser = site.browser();
    const expected = asPhpReads(value);
    const first = await browser.visit((session) => {
      try {
        session.set_userdata(key, value);
        return { read: session.all_userdata()[key] };
      } catch (error) {
        expect(error).to.be.instanceOf(TypeError);
      }
    });
    if (!first) return;
    kept++;
    const seen = await php(browser, 'return $s["copy"] = $s[$input]', key);
    const all = await browser.get();
    for (const got of [first.read, seen, all[key], all.copy]) expect(got).to.deep.equal(expected);
  });
  await fc.assert(property, { seed: 4, numRuns: 60 });
  return kept;
}

forEachDriver('one login with PHP', withPhp(LEGACY), (open, { tools }) => {
  async function both(settings) {
    const site = await open(settings);
    return { site, browser: site.browser(), php: startPhp(site.storage.settings) };
  }

  it('holds through ID changes on either side, and ends on a logout in Koa', async () => {
    const { site, browser, php } = await both();
    await php(browser, '$s["user"] = 7');
    for (const onKoaFirst of [true, false, true]) {
      clock.advance(301);
      if (onKoaFirst) await browser.visit();
      const id = await php(browser, 'return $s["session_id"]');
      expect(await browser.get()).to.include({
        user: 7,
        session_id: id,
        last_activity: clock.now(),
      });
    }
    await browser.visit((session) => session.sess_destroy());
    expect([browser.cookie, (await site.storage.ids?.()) ?? []]).to.deep.equal([undefined, []]);
  });

  it('shows flashdata from one side once on the other', async () => {
    const { browser, php } = await both();
    const onPhp = () => php(browser, 'return $s["flash:old:m"] ?? false');
    const onKoa = () => browser.visit((session) => session.flashdata('m'));
    await browser.visit((session) => session.set_flashdata('m', 'from Koa'));
    expect([await onPhp(), await onKoa(), await onPhp()]).to.deep.equal(['from Koa', false, false]);
    await php(browser, '$s["flash:new:m"] = "from PHP"');
    expect([await onKoa(), await onPhp(), await onKoa()]).to.deep.equal(['from PHP', false, false]);
  });

  it('carries any tempdata through PHP', async () => {
    const { browser, php } = await both();
    const value = ['a\\b\r\0😀', {}];
    await browser.visit((session) => session.set_tempdata('x:old:y', value, 60));
    await php(browser, '$s["a"] = 1');
    expect(await browser.visit((session) => session.tempdata('x:old:y'))).to.deep.equal(value);
    expect(Object.keys(await browser.get())).to.have.length(6);
    clock.advance(61);
    expect(await browser.visit((session) => session.tempdata())).to.deep.equal({});
  });

  it('keeps what PHP keeps, and refuses the rest by name', async () => {
    const { site, php } = await both();
    const { sess_use_database, sess_encrypt_cookie } = site.storage.settings;
    const mode = sess_use_database
      ? 'database'
      : `${sess_encrypt_cookie ? 'encrypted' : 'plain'}_cookie`;
    for (const { name, key, value, ...fate } of fixture('recorded/ci2-what-php-keeps')) {
      const browser = site.browser();
      // This was recorded on MySQL's utf8. PostgreSQL's text can hold an emoji, and cannot hold a NUL.
      const json = JSON.stringify([key, value]);
      const isKept = tools.includes('postgres')
        ? (fate[mode] === 'kept' || /[\u{10000}-\u{10ffff}]/u.test(json)) &&
          !json.includes('\\u0000')
        : fate[mode] === 'kept';
      if (isKept) {
        await browser.visit((session) => session.set_userdata(key, value));
        expect(await php(browser, 'return $s[$input]', key), name).to.deep.equal(value);
        expect(await browser.get(key), name).to.deep.equal(value);
      } else {
        const error = await browser.visit((session) =>
          thrown(() => session.set_userdata(key, value)),
        );
        expect(error, name).to.be.instanceOf(TypeError);
        expect(error.message).to.include(JSON.stringify(key));
      }
    }
  });

  it('finds the row of a user agent with quotes, a backslash and high bytes', async () => {
    const { site, php } = await both();
    const agent = Buffer.from(`O'B "é" \\ 张`).toString('latin1');
    const browser = site.browser(undefined, { 'User-Agent': agent });
    await browser.visit((session) => session.set_userdata('user', 7));
    expect(await php(browser, 'return $s["user_agent"]')).to.equal(`O'B "é" \\ 张`);
    expect(await browser.get('user')).to.equal(7);
  });

  it('renumbers references when items before them go or move', async () => {
    const { browser, php } = await both();
    await php(
      browser,
      `$o = new DateTime; $loop = new stdClass; $loop->self = $loop; $n = 5;
       $s += ['flash:new:f' => $o, 'first' => [1, [2]], 'owner' => [$o, &$n], 'a' => $o, 'b' => [$o, &$n, &$n], 'loop' => $loop]`,
    );
    await browser.visit((session) => {
      expect(session.userdata('loop')).to.deep.equal({ self: null });
      session.unset_userdata(['first', 'owner']);
      session.keep_flashdata('f');
    });
    const checks = `$s['b'][1] = 6;
      return [$s['a'] instanceof DateTime, $s['a'] === $s['b'][0], $s['a'] === $s['flash:old:f'], $s['b'][2] === 6, $s['loop']->self === $s['loop']]`;
    expect(await php(browser, checks)).to.deep.equal([true, true, true, true, true]);
  });

  for (const [what, before, change, after] of CHANGES) {
    it(`keeps the rest of a value when Koa ${what}`, async () => {
      const { browser, php } = await both();
      await php(browser, `$s['v'] = ${before}`);
      await browser.visit((session) => {
        const value = session.userdata('v');
        change(value);
        session.set_userdata('v', value);
      });
      const [got, wanted] = await php(browser, `return [serialize($s['v']), serialize(${after})]`);
      expect(got).to.equal(wanted);
    });
  }

  it('exchanges random values', async () => {
    const { site, php } = await both();
    expect(await exchangeRandomValues(site, php, 'é张😀\\\r')).to.be.above(20);
  });
});

describeWith(['php'], 'PHP values', () => {
  for (const { php: code, config, cookie, user_agent } of fixture('recorded/ci2-php-values')) {
    it(`leaves ${code} as it was when another item changes`, async () => {
      const browser = (await startSite(config)).browser(cookie, { 'User-Agent': user_agent });
      await browser.visit(
        (session) => (session.unset_userdata('user_data'), session.set_userdata('a', 1)),
      );
      const check = `return [serialize($s['value']) === serialize(${code}), $s['a'], isset($s['user_data'])]`;
      expect(await startPhp(config)(browser, check)).to.deep.equal([true, 1, false]);
    });
  }

  it('keeps binary keys and strings, enums and odd numbers', async () => {
    const settings = { sess_format: 'ci2.2', sess_encrypt_cookie: true };
    const [browser, php] = [(await startSite(settings)).browser(), startPhp(settings)];
    const items =
      '["\\xff" => "\\xfe\\0", "\\xfe" => Suit::Hearts, 9 => INF, 3 => NAN, "z" => -0.0]';
    await php(browser, `$s += ${items}`);
    await browser.visit((session) => session.unset_userdata('user_data'));
    expect(await browser.get()).to.include({ 9: 'INF', 3: 'NAN', z: 0 });
    const check = `return serialize(array_diff_key($s, BUILT_IN)) === serialize(${items})`;
    expect(await php(browser, check)).to.equal(true);
  });

  it("writes floats in PHP's own notation", async () => {
    const browser = (await startSite({ sess_format: 'ci2.2' })).browser();
    const floats = [1e16, 1e17, 123456789012345680, 1e-4, 1e-5, -1.5e-7, 1e25, 5e-324, 0.1 + 0.2];
    await browser.visit((session) => session.set_userdata('floats', floats));
    const written = decodeURIComponent(browser.cookie);
    expect(written).to.include(await startPhp()(browser, 'return serialize($s["floats"])'));
  });

  it('encrypts and decrypts as mcrypt does', async () => {
    const php = startPhp();
    const blocks = (count) =>
      fc.uint8Array({ minLength: 32 * count, maxLength: 32 * count }).map(Buffer.from);
    const data = fc.integer({ min: 2, max: 6 }).chain(blocks);
    const code = `[$key, $data] = array_map('hex2bin', $input);
      return bin2hex(mcrypt_encrypt('rijndael-256', $key, substr($data, 32), 'cbc', substr($data, 0, 32)))`;
    const property = fc.asyncProperty(blocks(1), data, async (key, plain) => {
      const [cipher, bytes] = [new Rijndael256(key), Buffer.from(plain)];
      cipher.encrypt(bytes);
      expect(bytes.toString('hex', 32)).to.equal(
        await php({}, code, [key.toString('hex'), plain.toString('hex')]),
      );
      cipher.decrypt(bytes);
      expect(bytes).to.deep.equal(plain);
    });
    await fc.assert(property, { seed: 5, numRuns: 200 });
  });
});

forEachDriver('character sets', withPhp([MARIADB]), (open) => {
  async function both(connection, table, charset) {
    const settings = {
      sess_format: 'ci2.2',
      database: `${(await server('mariadb')).url}?charset=${connection}`,
      sess_table_name: await createTable({ charset: table }),
      charset,
    };
    return { site: await open(settings), php: startPhp(settings), table: settings.sess_table_name };
  }

  for (const [connection, table, alphabet] of [
    ['utf8', 'utf8mb3', 'é张'],
    ['utf8', 'latin1', 'é€'],
    ['utf8mb4', 'utf8mb4', 'é张😀'],
    ['latin1', 'latin1', 'é张😀\x81'],
    ['latin1', 'utf8mb3', 'é张😀\x81'],
  ]) {
    it(`exchanges random values over a ${connection} connection to a ${table} table`, async () => {
      const { site, php } = await both(connection, table);
      expect(await exchangeRandomValues(site, php, alphabet)).to.equal(60);
    });
  }

  for (const [charset, connection, text, hex, foreign] of [
    ['GBK', 'gbk', '张誠', 'd5c5d55c', '😀'],
    ['ISO-8859-1', 'latin1', 'São', '53e36f', '张'],
  ]) {
    it(`speaks ${charset} to a site that does`, async () => {
      const { site, php } = await both(connection, 'utf8mb3', charset);
      const browser = await site.signIn({ text });
      expect(await php(browser, 'return bin2hex($s["copy"] = $s["text"])')).to.equal(hex);
      expect(await browser.get('copy')).to.equal(text);
      await browser.visit((s) =>
        expect(() => s.set_userdata('a', foreign)).to.throw(TypeError, charset),
      );
    });
  }

  it('fails a write that the table would garble, and keeps the row', async () => {
    const { site, table } = await both('utf8', 'latin1');
    const browser = await site.signIn();
    const before = await sql('SELECT * FROM ??', [table]);
    expect((await browser.request((session) => session.set_userdata('a', '张'))).status).to.equal(
      500,
    );
    expect(site.errors[0].message).to.include('MODIFY user_data mediumblob');
    expect(await sql('SELECT * FROM ??', [table])).to.deep.equal(before);
  });
});

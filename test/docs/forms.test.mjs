import { expect } from 'chai';
import { describeWith } from '../support/machine.mjs';
import { ION_AUTH, phpString, SHIELD } from './logins.mjs';
import { edit, filesOf, startSample } from './samples.mjs';

const PATH = '/account/note';
const SECRET = '00112233445566778899aabbccddeeff';
/** SECRET with every bit flipped, and then the mask that flips them back. */
const RANDOMIZED = `ffeeddccbbaa99887766554433221100${'f'.repeat(32)}`;
const WITH_SECRET = `${SHIELD.record(7)}csrf_test_name|${phpString(SECRET)}`;

/** Starts the page's whole form, after making each [from, to] change to its file. */
async function start({ config, environment }, ...changes) {
  const files = filesOf('forms', 'shield', 'ion-auth');
  for (const [from, to] of changes) {
    files['form-server.mjs'] = edit(files['form-server.mjs'], from, to);
  }
  const site = await startSample('form-server.mjs', { files, config, env: await environment() });
  return Object.assign(site, {
    open: (cookie, path = PATH) => site.request.get(path).set({ cookie }),
    submit: (cookie, token) =>
      site.request
        .post(PATH)
        .set({ cookie })
        .type('form')
        .send({ csrf_test_name: token, note: 'a' }),
  });
}

const tokenIn = ({ text }) => /name="csrf_test_name" value="(\w+)"/.exec(text)[1];

describeWith(['mariadb'], 'the form in the docs', () => {
  it("uses the token in PHP's session, and refuses every other", async () => {
    const site = await start(SHIELD);
    const cookie = await site.cookieFor(WITH_SECRET);
    expect(tokenIn(await site.open(cookie))).to.equal(SECRET);
    await site.submit(cookie, SECRET).expect('Location', PATH);
    expect(await site.recordOf(cookie)).to.include('note|s:1:"a";');
    expect((await site.open(cookie)).text).to.include('Note saved.');
    await site.submit(cookie, undefined).set('X-CSRF-TOKEN', SECRET).expect(302);
    const wrong = [
      undefined,
      '',
      '0'.repeat(32),
      'z'.repeat(32),
      SECRET + SECRET,
      [SECRET, SECRET],
    ];
    for (const token of wrong) await site.submit(cookie, token).expect(403);
    await site.request.delete(PATH).set({ cookie }).expect(403);
  });

  it('stores a token for PHP when the session has none', async () => {
    const site = await start(SHIELD);
    const cookie = await site.cookieFor(SHIELD.record(7));
    await site.submit(cookie, SECRET).expect(403);
    const token = tokenIn(await site.open(cookie));
    expect(await site.recordOf(cookie)).to.include(`csrf_test_name|s:32:"${token}";`);
  });

  it('reads and writes randomized tokens', async () => {
    const site = await start(SHIELD, ["'session' }", "'session', tokenRandomize: true }"]);
    const cookie = await site.cookieFor(WITH_SECRET);
    await site.submit(cookie, RANDOMIZED).expect(302);
    await site.submit(cookie, `0${RANDOMIZED.slice(1)}`).expect(403);
    const tokens = [tokenIn(await site.open(cookie)), tokenIn(await site.open(cookie))];
    expect(tokens[0]).to.not.equal(tokens[1]);
    for (const token of tokens) {
      const unmasked = BigInt(`0x${token.slice(0, 32)}`) ^ BigInt(`0x${token.slice(32)}`);
      expect(unmasked).to.equal(BigInt(`0x${SECRET}`));
    }
  });

  it("uses version 3's cookie, and sets one when there is none", async () => {
    const site = await start(
      ION_AUTH,
      ['./shield.mjs', './ion-auth.mjs'],
      ["'session' }", "'cookie' }"],
      ['app.use(rememberPage);', ''],
    );
    const login = await site.cookieFor(ION_AUTH.record(7));
    const cookie = `${login}; csrf_cookie_name=${SECRET}`;
    expect(tokenIn(await site.open(cookie))).to.equal(SECRET);
    await site.submit(cookie, SECRET).expect(302);
    await site.submit(cookie, '0'.repeat(32)).expect(403);
    await site.submit(login, SECRET).expect(403);
    await site.submit(`${login}; csrf_cookie_name=`, '').expect(403);
    const page = await site.open(login);
    expect(page.headers['set-cookie'].join()).to.include(`csrf_cookie_name=${tokenIn(page)};`);
  });

  it('tells PHP the last page, and leaves out what is not a page', async () => {
    const routes = `router.get('/json', (ctx) => (ctx.body = {}));
      router.get('/moved', (ctx) => ctx.redirect('/'));
      router.get('/download', (ctx) => (ctx.attachment('a.html'), (ctx.body = '<p>')));`;
    const site = await start(SHIELD, ['const sessions', `${routes}\nconst sessions`]);
    const cookie = await site.cookieFor(WITH_SECRET);
    await site.open(cookie, `${PATH}?page=2`).expect(200);
    for (const path of ['/json', '/moved', '/download', '/missing']) await site.open(cookie, path);
    await site.open(cookie).set('X-Requested-With', 'XMLHttpRequest').expect(200);
    await site.submit(cookie, SECRET).expect(302);
    const url = `${site.url}${PATH}?page=2`;
    expect(await site.recordOf(cookie)).to.include(`_ci_previous_url|${phpString(url)}`);
  });
});

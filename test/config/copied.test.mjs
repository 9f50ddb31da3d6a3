import { setImmediate as nextTurn } from 'node:timers/promises';
import { inspect } from 'node:util';
import { expect } from 'chai';
import Koa from 'koa';
import { describeWith } from '../support/machine.mjs';
import { sharedIn } from '../support/shared-stores.mjs';
import { listen, middleware, warnings } from '../support/site.mjs';

/** The Set-Cookie header without its value, and the warnings about it. */
async function cookieWith(settings) {
  await nextTurn();
  const seen = warnings();
  const app = new Koa().use(middleware(settings)).use((ctx) => (ctx.body = ''));
  const response = await fetch((await listen(app)).url);
  const cookie = response.headers.get('set-cookie').replace(/=[^;]*/, '');
  const isAboutCookie = (_, index) => seen()[index] === 'SESSION_COOKIE_SETTING';
  return { cookie, warnings: seen('message').filter(isAboutCookie) };
}

const USUAL = 'ci_session; Path=/; Max-Age=7200; HttpOnly; SameSite=Lax';
const STRICT = USUAL.replace('Lax', 'Strict');
const UNTIL_CLOSED = USUAL.replace('; Max-Age=7200', '');
const NO_PATH = USUAL.replace('; Path=/', '');

/** Each row has settings, their cookie, and the setting that a warning names, if there is one. */
const BOTH = [
  [{ cookie_httponly: false }, USUAL],
  [{ cookie_httponly: '' }, USUAL],
  [{ sess_previous: { cookie_httponly: false } }, USUAL],
  [{ cookie_path: '' }, NO_PATH],
  [{ cookie_path: false }, NO_PATH],
  [{ cookie_domain: false, cookie_secure: '', cookie_prefix: 'a_' }, USUAL],
  [{ cookie_samesite: '', sess_samesite: '' }, USUAL],
  [{ cookie_samesite: false, sess_samesite: null }, USUAL],
  [{ sess_samesite: 'STRICT', cookie_samesite: 'Lax' }, STRICT],
  [{ time_reference: 'UTC' }, USUAL],
  [{ time_reference: 'Asia/Jakarta' }, USUAL],
  [{ sess_match_ip: '', sess_time_to_update: false, sess_regenerate_destroy: '' }, USUAL],
  [{ sess_expiration: '' }, UNTIL_CLOSED],
  [{ sess_expiration: false }, UNTIL_CLOSED],
  [{ sess_expiration: 0, sess_expire_on_close: true }, UNTIL_CLOSED],
  [{ sess_expiration: 60, sess_expire_on_close: true }, UNTIL_CLOSED, 'sess_expire_on_close'],
];
const ONLY = {
  3: [
    [{ sess_expiration: null }, UNTIL_CLOSED],
    [{ sess_cookie_name: '' }, USUAL.replace('ci_session', 'PHPSESSID')],
    [{ cookie_samesite: 'None', cookie_secure: false }, USUAL],
    [{ cookie_samesite: 'Strict', sess_samesite: 'Lax' }, USUAL],
    [{ cookie_samesite: 'Strict' }, STRICT, 'cookie_samesite'],
    [{ sess_samesite: 'Strikt' }, USUAL, 'sess_samesite'],
    [{ sess_cookie_name: null }, USUAL, 'sess_cookie_name'],
    [{ cookie_path: null }, USUAL, 'cookie_path'],
    [{ cookie_secure: null }, USUAL, 'cookie_secure'],
  ],
  4: [
    [{ cookie_samesite: 'strict' }, STRICT],
    [{ sess_expiration: null }, USUAL],
  ],
};

for (const version of [3, 4]) {
  const files = sharedIn(version).find(({ store }) => store === 'files');
  describeWith(files.tools, `settings copied from CodeIgniter ${version}`, () => {
    for (const [copied, cookie, warned] of [...BOTH, ...ONLY[version]]) {
      it(`give ${cookie} for ${inspect(copied, { breakLength: Infinity })}`, async () => {
        const result = await cookieWith({ ...(await files.prepare()).settings, ...copied });
        expect(result.cookie).to.equal(cookie);
        const named = result.warnings.map((message) => message.split(' ')[0]);
        expect(named).to.deep.equal(warned ? [warned] : []);
      });
    }
  });
}

describe('cookie_httponly: false in the native format', () => {
  for (const ci_version of [2, 3, 4]) {
    it(`is obeyed in version ${ci_version}, and draws a warning from version 3 on`, async () => {
      const result = await cookieWith({ ci_version, cookie_httponly: false });
      expect(result.cookie).to.not.include('HttpOnly');
      expect(result.warnings).to.have.length(ci_version === 2 ? 0 : 1);
    });
  }
});

import { expect } from 'chai';
import { clock } from './clock.mjs';
import { set, times } from './site.mjs';

/** What must hold once `refuse()` has made the store refuse all writes. */
export async function expectReadersToGoOn(site, refuse) {
  const browser = await site.signIn();
  await browser.visit((session) => session.set_flashdata('notice', 'Saved'));
  await refuse();
  for (const idle of [0, 301]) {
    clock.advance(idle);
    const read = (session) => [session.userdata('user'), session.flashdata('notice')];
    expect(await times(5, () => browser.visit(read))).to.deep.equal(Array(5).fill([7, 'Saved']));
    expect(site.codes()).to.include('SESSION_STORE_UNAVAILABLE');
  }
  expect(await site.browser().request()).to.deep.include({ status: 200, cookies: [] });
  for (const writer of [browser, site.browser()]) {
    expect((await writer.request(set('text', 'x'.repeat(100)))).status).to.equal(503);
  }
  return browser;
}

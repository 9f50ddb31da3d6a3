// sess_lock in the formats 'ci3' and 'ci4', beside real PHP.
import { expect } from 'chai';
import { idOf, startPhp } from '../formats/ci3/php.mjs';
import { addLine, aMoment, PHP_LOCKS, queue } from '../support/locks.mjs';
import { SHARDED, sharedOn } from '../support/shared-stores.mjs';
import { set } from '../support/site.mjs';
import { forEachDriver } from '../support/stores.mjs';

const WITH_PHP = PHP_LOCKS.map((driver) => ({ ...driver, tools: [...driver.tools, 'php'] }));
const ADD_LINE = '$_SESSION["cart"][] = $input';

forEachDriver("PHP's lock, held for a whole request", WITH_PHP, (open) => {
  async function signInOnPhp() {
    const site = await open({ sess_lock: true });
    const [browser, php] = [site.browser(), startPhp(site.storage.settings)];
    await php.page(browser, '$_SESSION["user"] = 7; $_SESSION["cart"] = []');
    return { site, browser, php };
  }

  it('makes PHP wait for Koa, and Koa for PHP', async () => {
    const { browser, php } = await signInOnPhp();
    const holder = await browser.begin();
    let isPhpInside = false;
    const phpTurn = php.begin(browser, ADD_LINE, 2).then(() => (isPhpInside = true));
    await aMoment();
    expect(isPhpInside).to.equal(false);
    await Promise.all([holder.finish(addLine(1)), phpTurn]);

    const next = queue(browser);
    await aMoment();
    expect(next.isInside).to.equal(false);
    await Promise.all([php.finish(), next.finish(addLine(3))]);
    expect(await php.page(browser, 'return $_SESSION["cart"]')).to.deep.equal([1, 2, 3]);
  });

  it('gives a request that waited no session if PHP has ended it', async () => {
    const { site, browser, php } = await signInOnPhp();
    await php.begin(browser);
    const next = queue(browser.copy());
    await aMoment();
    await php.run('session_destroy()');
    expect((await next.entered).userdata('user')).to.equal(null);
    await next.finish();
    expect(await site.storage.ids()).to.deep.equal([]);
  });

  it("does not send the old cookie after waiting through PHP's change of ID", async () => {
    const { browser, php } = await signInOnPhp();
    await php.begin(browser);
    const next = queue(browser.copy());
    await aMoment();
    await php.run('change_id()');
    await php.finish();
    expect((await next.finish(set('a', 1))).cookies).to.deep.equal([]);
  });
});

forEachDriver("PHP's lock on Redis", [sharedOn('redis', 3), SHARDED], (open) => {
  for (const [title, route] of Object.entries({
    'a write': addLine(1),
    'a login': (session) => (session.sess_regenerate(), session.set_userdata('user', 8)),
  })) {
    it(`fails ${title} if PHP has taken it over, and is left to PHP`, async () => {
      const site = await open({ sess_lock: true });
      const { client, prefix, data } = site.storage;
      const browser = await site.signIn();
      const [before, lockKey] = [await data(idOf(browser)), `${prefix}${idOf(browser)}:lock`];
      const holder = await browser.copy().begin();
      await client.set(lockKey, '1700000000', 'EX', 300);
      expect((await holder.finish(route)).status).to.equal(503);
      await site.sessions.close();
      expect(await data(idOf(browser))).to.equal(before);
      expect(await client.get(lockKey)).to.equal('1700000000');
    });
  }
});

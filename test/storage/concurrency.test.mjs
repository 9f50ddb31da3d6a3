import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { AJAX, KEY, rejection, set, signInTo, times } from '../support/site.mjs';
import { database, forEachDriver, inEachVersion, SERVERS, watched } from '../support/stores.mjs';

const SHARED = database('ci2.2 database', { settings: { sess_format: 'ci2.2' } });

const withId = (session) => ({ ...session.all_userdata(), session_id: session.session_id });

forEachDriver('guarantees', [...inEachVersion(SERVERS), SHARED], (open, driver, missing) => {
  it('1: requests that all read before an ID change end on one new ID', async () => {
    const browser = await signInTo(open());
    const oldId = await browser.visit((session) => session.session_id);
    const waiting = [];
    const sess_driver = watched(driver, async (method, call) => {
      if (method === 'replace' && waiting.length < 10) {
        await new Promise(
          (go) => waiting.push(go) === 10 && waiting.forEach((release) => release()),
        );
      }
      return call();
    });
    const sites = [await open({ sess_driver }), await open({ sess_driver })];
    clock.advance(301);
    const tabs = await times(10, (i) => browser.copy(sites[i % 2]));
    const seen = await Promise.all(tabs.map((tab) => tab.visit(withId)));
    const [id, ...others] = await sites[0].storage.ids();
    expect(others).to.deep.equal([]);
    expect(id).to.not.equal(oldId);
    for (const all of seen) expect(all).to.include({ user: 7, session_id: id });
    expect(new Set(tabs.map(({ cookie }) => cookie)))
      .to.have.length(1)
      .and.not.include(browser.cookie);
  });

  it('2: the previous cookie works for sess_rotation_grace once the new one is used', async () => {
    const site = await open();
    const browser = await site.signIn();
    const previous = browser.copy();
    clock.advance(301);
    await browser.visit();
    await browser.visit();
    clock.advance(30);
    expect(await previous.copy().get('user')).to.equal(7);
    clock.advance(1);
    expect(await previous.copy().get('user')).to.equal(missing);
    expect(site.rejections).to.deep.equal(['unknown_id']);
    expect(await browser.get('user')).to.equal(7);
  });

  it('2: the grace holds when the ID changes again within it', async () => {
    const { version = 2 } = driver;
    const browser = await signInTo(open({ sess_time_to_update: version === 2 ? 0 : 1 }));
    const first = browser.copy();
    for (let i = 0; i < 20; i++) await (clock.advance(1), browser.visit());
    expect(await first.copy().get('user')).to.equal(7);
    for (let i = 0; i < (version === 2 ? 13 : 15); i++) await (clock.advance(1), browser.visit());
    expect(await first.get('user')).to.equal(missing);
  });

  it('3: fifty requests are in their routes at once, and all their writes land', async () => {
    const sites = [await open(), await open()];
    const browser = await sites[0].signIn({ user: 7, gone: 1 });
    const requests = await times(50, (i) => browser.begin({ site: sites[i % 2] }));
    await browser.visit((session) => session.unset_userdata('gone'));
    const responses = await times(50, (i) => requests[i].finish(set(`k${i}`, i)));
    const all = await browser.get();
    responses.forEach(({ status }, i) => expect([status, all[`k${i}`]]).to.deep.equal([200, i]));
    expect(all).to.not.have.property('gone');
  });

  it('3: on one key the last commit wins, even with the value that it read', async () => {
    const browser = await signInTo(open(), { k: 'a', other: 'x' });
    for (const between of ['A', 'a ', 'a']) {
      const [slow, bystander] = [await browser.begin(), await browser.begin()];
      await browser.visit(set('k', between));
      await bystander.finish(set('other', between));
      expect(await browser.get('k')).to.equal(between);
      await slow.finish(set('k', 'a'));
      expect(await browser.get('k')).to.equal('a');
    }
  });

  it("3: a second save of one request keeps the other's writes that its first one merged", async () => {
    const browser = await signInTo(open());
    const slow = await browser.begin();
    await browser.visit(set('other', 1));
    await slow.finish(async (session) => {
      session.set_userdata('a', 1);
      await session.sess_write();
      session.set_userdata('b', 1);
    });
    expect(await browser.get()).to.include({ other: 1, a: 1, b: 1 });
  });

  it('3: ageing spares flashdata that a parallel request has set', async () => {
    const browser = await signInTo(open());
    for (const next of ['second', 'first']) {
      await browser.visit((session) => session.set_flashdata('notice', 'first'));
      const slow = await browser.begin();
      await browser.visit((session) => session.set_flashdata('notice', next));
      await slow.finish();
      expect(await browser.visit((session) => session.flashdata('notice'))).to.equal(next);
      await browser.visit();
    }
  });

  it("4: a slow request's write lands after many ID changes, and its cookie is current", async () => {
    const site = await open();
    const browser = await site.signIn();
    clock.advance(301);
    const [writer, reader] = [await browser.begin(), await browser.begin()];
    await browser.visit();
    for (let i = 0; i < 70; i++) await (clock.advance(301), browser.visit());
    await writer.finish(set('slow', 1));
    await reader.finish();
    clock.advance(60);
    expect(await browser.get()).to.include({ user: 7, slow: 1 });
    expect(await site.storage.ids()).to.have.length(1);
  });

  for (const end of ['sess_destroy', 'sess_regenerate']) {
    it(`5: ${end}() ends the old IDs at once, and no request brings them back`, async () => {
      const site = await open();
      const browser = await site.signIn();
      const previous = browser.copy();
      clock.advance(301);
      const [writer, reader] = [await browser.begin(), await browser.begin()];
      await browser.visit();
      const current = browser.copy();
      await browser.visit((session) => session[end]());
      for (const { status, cookies } of [
        await writer.finish(set('late', 1)),
        await reader.finish(),
      ]) {
        expect({ status, cookies }).to.deep.equal({ status: 200, cookies: [] });
      }
      expect(site.codes()).to.deep.equal(['SESSION_ENDED']);
      for (const old of [previous, current]) expect(await old.get('user', AJAX)).to.equal(missing);
      expect(await site.storage.ids()).to.have.length(end === 'sess_destroy' ? 0 : 1);
      expect(await browser.get('user')).to.equal(end === 'sess_destroy' ? missing : 7);
    });

    it(`5: a slow ${end}() finds the session under its later ID`, async () => {
      const browser = await signInTo(open());
      const slow = await browser.begin();
      const other = browser.copy();
      for (let i = 0; i < 3; i++) await (clock.advance(301), other.visit(set('n', i)));
      await slow.finish((session) => session[end]());
      expect(await other.get('user')).to.equal(missing);
      expect(await browser.get('n')).to.equal(end === 'sess_destroy' ? missing : 2);
    });
  }

  it('5: sess_write() tells a route that its session has ended', async () => {
    const browser = await signInTo(open());
    const slow = await browser.begin();
    await browser.visit((session) => session.sess_destroy());
    const { result } = await slow.finish(
      (s) => (s.set_userdata('a', 1), rejection(s.sess_write())),
    );
    expect(result.code).to.equal('SESSION_ENDED');
  });

  it('5: a login that lost its session stands, with nothing of that session', async () => {
    const site = await open();
    const browser = await site.signIn();
    const [idle, login] = [await browser.begin(), await browser.begin()];
    await browser.visit((session) => session.sess_destroy());
    await idle.finish((session) => session.sess_regenerate());
    expect(await site.storage.ids()).to.deep.equal([]);
    await login.finish((session) => (session.sess_regenerate(), session.set_userdata('name', 'b')));
    expect(await browser.get())
      .to.include({ name: 'b' })
      .and.not.have.property('user');
  });

  it('7: a request costs one read, and one more round trip if it writes', async () => {
    const calls = [];
    const sess_driver = watched(driver, (method, call) => (calls.push(method), call()));
    const browser = (await open({ sess_driver })).browser();
    const cost = async (route) => (await browser.visit(route), calls.splice(0));
    expect(await cost(set('a', 1))).to.deep.equal(['insert']);
    expect(await cost()).to.deep.equal(['read']);
    expect(await cost((s) => (s.set_flashdata('f', 1), s.set_userdata('a', 2)))).to.deep.equal([
      'read',
      'replace',
    ]);
    expect(await cost(set('a', 3))).to.deep.equal(['read', 'replace']);
    expect(await cost((session) => session.sess_destroy())).to.deep.equal(['read', 'remove']);
  });

  it('survives a client that sends each write twice', async () => {
    const sess_driver = watched(
      driver,
      async (method, call) => (method === 'replace' && (await call()), call()),
    );
    const site = await open({ sess_driver });
    const browser = await site.signIn();
    clock.advance(301);
    await browser.visit((session) => (session.sess_regenerate(), session.set_userdata('a', 1)));
    expect(await browser.get()).to.include({ user: 7, a: 1 });
    expect(await site.storage.ids()).to.have.length(1);
  });

  it('signs nobody out while the key list changes in a rolling deploy', async () => {
    const NEW = 'the-next-key-for-tests-0123456789abcdef';
    const sites = [];
    for (const encryption_key of [[KEY], [KEY, NEW], [NEW, KEY], [NEW]]) {
      sites.push(await open({ encryption_key }));
    }
    const browser = await sites[0].signIn();
    for (let step = 0; step < 3; step++) {
      const slow = await browser.begin({ site: sites[step] });
      for (let i = 0; i < 5; i++) {
        clock.advance(301);
        const straggler = browser.copy(sites[step + (i % 2)]);
        await browser.visit(undefined, { site: sites[step + 1 - (i % 2)] });
        expect(await straggler.get('user')).to.equal(7);
      }
      await slow.finish(set('step', step));
      expect(await browser.get('step', { site: sites[step + 1] })).to.equal(step);
      clock.advance(301);
      await browser.visit(undefined, { site: sites[step + 1] });
    }
  });
});

forEachDriver('guarantees of the native format', inEachVersion(SERVERS), (open, _, missing) => {
  it('2: the previous cookie works for as long as the new one is lost', async () => {
    const browser = await signInTo(open());
    const ids = new Set();
    for (let i = 0; i < 5; i++) {
      clock.advance(1000);
      ids.add(
        (await browser.copy().visit((s) => (expect(s.userdata('user')).to.equal(7), withId(s))))
          .session_id,
      );
    }
    expect(ids).to.have.length(1);
  });

  it('2: the grace starts at first use, even if that use changes the ID again', async () => {
    const browser = await signInTo(open());
    const first = browser.copy();
    for (let i = 0; i < 2; i++) await (clock.advance(400), browser.visit());
    clock.advance(30);
    expect(await first.copy().get('user')).to.equal(7);
    clock.advance(1);
    expect(await first.get('user')).to.equal(missing);
  });

  it('2: with no grace, the first use of the new ID ends the previous one', async () => {
    const browser = await signInTo(open({ sess_rotation_grace: 0 }));
    const previous = browser.copy();
    clock.advance(301);
    await browser.visit();
    expect(await previous.copy().get('user')).to.equal(7);
    await browser.visit();
    expect(await previous.get('user')).to.equal(missing);
  });
});

forEachDriver('the native cookie', SERVERS, (open) => {
  it('keeps the items out of the cookie, and the record under the ID that userdata gives', async () => {
    const site = await open();
    const browser = await site.signIn();
    const { user, ...builtIns } = await browser.get();
    const inside = Buffer.from(browser.cookie.split('.')[1], 'base64url').toString();
    expect([user, inside]).to.deep.equal([7, Object.values(builtIns).join('\n')]);
    expect(await site.storage.ids()).to.deep.equal([builtIns.session_id]);
  });
});

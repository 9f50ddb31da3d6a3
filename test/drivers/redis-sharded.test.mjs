// PHP's records on a cluster behind one address. formats/ci3/php.test.mjs runs there with PHP too.
import { expect } from 'chai';
import { Redis } from 'ioredis';
import { idOf } from '../formats/ci3/php.mjs';
import { ask, eventually, scratchFolder } from '../support/servers.mjs';
import { SHARDED } from '../support/shared-stores.mjs';
import { KEY, onCleanUp, set, startSite, times } from '../support/site.mjs';
import { forEachDriver } from '../support/stores.mjs';

const regenerate = (session) => session.sess_regenerate();

forEachDriver("PHP's records", [SHARDED], (open) => {
  /** Settings with a client of the app's that runs `before(name, args)` ahead of each command. */
  function watchedClient({ client }, before) {
    const redis = new Redis({ port: client.options.port, host: '127.0.0.1' });
    onCleanUp(() => redis.disconnect());
    const send = redis.sendCommand.bind(redis);
    redis.sendCommand = (command) => {
      Promise.resolve(before(command.name, command.args)).then(() => void send(command));
      return command.promise;
    };
    return { sess_save_path: undefined, redis };
  }

  it('serve parallel reads and writes in two processes, and leave no lock', async () => {
    const sites = [await open(), await open()];
    await sites[0].sessions.ready();
    const users = await times(20, (i) => sites[0].signIn({ user: i }));
    const reads = users.map(({ cookie }) =>
      sites[0].sessions.read({ headers: { cookie }, socket: {} }),
    );
    expect((await Promise.all(reads)).map(({ user }) => user)).to.deep.equal([...users.keys()]);
    await times(20, (i) => users[0].copy(sites[i % 2]).visit(set(`k${i}`, i)));
    expect(Object.keys(await users[0].get())).to.have.length(21);
    expect(await sites[0].storage.ids()).to.have.members(users.map(idOf));
  });

  it('are touched by no script that has not declared them', async () => {
    const site = await open();
    const monitor = await site.storage.client.monitor();
    onCleanUp(() => monitor.disconnect());
    const [undeclared, names] = [[], []];
    let declared = [];
    monitor.on('monitor', (_, [name, ...args], source) => {
      names.push(name);
      if (source !== 'lua') declared = args.slice(2, 2 + Number(args[1]));
      else if (!declared.includes(args[0])) undeclared.push(args[0]);
    });
    const browser = await site.signIn();
    for (const route of [set('a', 1), regenerate]) await browser.visit(route);
    await browser.copy().visit((session) => session.sess_destroy());
    expect(await browser.get('user')).to.equal(null);
    await site.storage.client.echo('done');
    await eventually(() => expect(names).to.include('echo'));
    expect(undeclared).to.deep.equal([]);
  });

  it('migrate once under parallel requests, with every write', async () => {
    const old = await open();
    const browser = await old.signIn();
    const settings = {
      ci_version: 3,
      sess_driver: 'files',
      sess_save_path: scratchFolder(),
      sess_previous: { ...old.storage.settings, encryption_key: KEY },
    };
    const sites = [await startSite(settings), await startSite(settings)];
    const tabs = await times(10, (i) => browser.copy(sites[i % 2]));
    await times(10, (i) => tabs[i].visit(set(`k${i}`, i)));
    expect(Object.keys(await tabs[0].get())).to.have.length(11);
    expect([sites[0].moves + sites[1].moves, await old.storage.ids()]).to.deep.equal([1, []]);
  });

  it('report a write during which PHP took the lock, and leave that lock alone', async () => {
    const { storage } = await open();
    let lockKey;
    const site = await open(
      watchedClient(storage, async (name, [script]) => {
        const isLockedWrite = name === 'eval' && /unpack/.test(script) && !/EXISTS/.test(script);
        if (isLockedWrite) await storage.client.set(lockKey, 'php', 'EX', 300);
      }),
    );
    const browser = await site.signIn();
    lockKey = `ci_session:${idOf(browser)}:lock`;
    expect((await browser.request(set('a', 1))).status).to.equal(503);
    expect(site.errors[0].message).to.include("lost PHP's lock");
    expect(await storage.client.get(lockKey)).to.equal('php');
  });

  it('keep the old record, and a copy for less long than the lock, if an ID change stops', async () => {
    const { storage } = await open();
    let copyKey;
    const site = await open({
      sess_store_timeout: 1,
      ...watchedClient(storage, (name, args) => {
        // From the copy on, nothing more is sent, as if the process had died.
        if (copyKey) return new Promise(() => {});
        if (name === 'set' && args[2] === 'PX') copyKey = args[0];
      }),
    });
    const browser = await site.signIn();
    const key = `ci_session:${idOf(browser)}`;
    expect((await browser.request(regenerate)).status).to.equal(503);
    const { port } = storage.client.options;
    const [copyTtl, lockTtl] = [
      await ask(port, 'PTTL', copyKey),
      await ask(port, 'PTTL', `${key}:lock`),
    ];
    expect(copyTtl).to.not.equal(-1);
    expect(copyTtl).to.be.below(lockTtl);
    expect(lockTtl).to.be.within(1, 3000);
    expect(await storage.client.get(key)).to.include('user|i:7');
  });
});

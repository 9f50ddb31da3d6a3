// Compiled beside the config file of "init --ci 4". It is never run.
import type { Context } from 'koa';
import { defineConfig, type ReadOnlySession } from 'koa-ci-session';

declare module 'koa-ci-session' {
  interface SessionData {
    user_id: number;
  }
  interface SessionFlashdata {
    level: number;
  }
  interface SessionTempdata {
    code: number;
  }
}

export function route({ session }: Context, read: ReadOnlySession): (number | null)[] {
  session.set({ user_id: 1, other: [] });
  session.set(['a', 'b']);
  session.push('other', [1]);
  session.setTempdata('code', 1, 60);
  session.regenerate(true);
  session.mark_as_flash('other');
  // @ts-expect-error -- the wrong type for a listed item
  session.set('user_id', '1');
  // @ts-expect-error -- a misspelt method
  session.getFlashData('a');
  // @ts-expect-error -- it is read-only
  read.remove('a');
  // @ts-expect-error -- the wrong type for listed flashdata
  session.setFlashdata('level', '1');
  // @ts-expect-error -- the wrong type for listed tempdata
  session.setTempdata({ code: '1' }, null, 60);
  const timed = [session.getFlashdata('level'), read.getTempdata('code')];
  return [session.get('user_id'), read.get('user_id'), ...timed];
}

defineConfig({ ci_version: 4, sess_driver: 'CodeIgniter\\Session\\Handlers\\FileHandler' });
defineConfig({ ci_version: 4, sess_driver: '\\CodeIgniter\\Session\\Handlers\\RedisHandler' });
defineConfig({
  ci_version: 4,
  sess_driver: 'CodeIgniter\\Session\\Handlers\\Database\\MySQLiHandler',
  sess_previous: { sess_driver: 'DatabaseHandler' },
});
// @ts-expect-error -- there is no such driver
defineConfig({ ci_version: 4, sess_driver: 'CodeIgniter\\Session\\Handlers\\MemcachedHandler' });

// @ts-expect-error -- it disagrees with SessionVersion
defineConfig({ ci_version: 3 });

// Compiled against the packed package, as CommonJS and as ESM. It is never run.
import Koa from 'koa';
import Router from 'koa-router';
import ciSession, { CookieDriver, defineConfig, SessionError } from 'koa-ci-session';
import type { SessionRejection } from 'koa-ci-session';

declare module 'koa-ci-session' {
  interface SessionData {
    user_id: number;
    nickname?: string | null;
  }
  interface SessionFlashdata {
    notice: string;
  }
  interface SessionTempdata {
    tries: number;
  }
}

type Same<A, B> = [A, B] extends [B, A] ? (0 extends 1 & A ? false : true) : false;
declare function typeOf<A>(value: A): { is<B>(proof: Same<A, B>): void };

interface Profile {
  theme: string;
}
declare const profile: Profile;

class MySession extends CookieDriver {
  isSignedIn(): boolean {
    return this.userdata('user_id') !== false;
  }
}

const sessions = ciSession(defineConfig({ sess_expiration: '60', sess_driver: MySession }));
const app = new Koa().use(sessions).use(async ({ session }) => {
  typeOf(session.userdata('user_id')).is<number | false>(true);
  typeOf(session.userdata('nickname')).is<string | false>(true);
  typeOf(session.userdata('last_activity')).is<number | false>(true);
  typeOf(session.userdata('unlisted')).is<unknown>(true);
  typeOf(session.all_userdata().user_id).is<number | undefined>(true);
  session.set_userdata('user_id', 1);
  session.set_userdata('blank');
  session.set_userdata({ user_id: 1, unlisted: [] });
  session.set_userdata(profile);
  session.set_userdata(session.all_userdata());
  session.set_tempdata({ a: 1 }, null, 60);
  session.unset_userdata(['a', 'b']);
  // @ts-expect-error -- the wrong type for a listed item
  session.set_userdata('user_id', '1');
  // @ts-expect-error -- the same in a map
  session.set_userdata({ user_id: '1' });
  typeOf(session.user_id).is<number | undefined>(true);
  typeOf(session.session_id).is<string>(true);
  session.update_userdata('user_id', (id) => (id || 0) + 1);
  session.regenerate(() => session.save((error) => error?.message));
  // @ts-expect-error -- a key that is not listed
  session.views = 1;
  // @ts-expect-error -- a misspelt method
  session.update_userdatas('a', () => 1);
  // @ts-expect-error -- a call of version 3
  session.mark_as_flash('a');
  await session.sess_write().catch((error) => error instanceof SessionError && error.code);
});

new Router().use(sessions).get('/', (ctx) => {
  typeOf(ctx.session.userdata('user_id')).is<number | false>(true);
  // @ts-expect-error -- a habit from koa-session
  ctx.session = null;
});

new Koa<{ locale: string }>().use(sessions);
app.on('session:rejected', ({ ctx, reason }: SessionRejection) => console.log(ctx.path, reason));
app.listen().on('upgrade', async (req) => {
  const session = await sessions.read(req, app);
  typeOf(session?.userdata('user_id')).is<number | false | undefined>(true);
  // @ts-expect-error -- it is read-only
  session?.set_userdata('a', 1);
});

// @ts-expect-error -- it is not declared in SessionVersion
defineConfig({ ci_version: 3 });
// @ts-expect-error -- an unknown setting
defineConfig({ sess_expiraton: 1 });
// @ts-expect-error -- the wrong type for a listed item
void sessions.issue({ user_id: '1' });

export async function timedItems({ session }: Koa.Context, key: string): Promise<void> {
  typeOf(session.flashdata('notice')).is<string | false>(true);
  typeOf(session.flashdata().notice).is<string | undefined>(true);
  typeOf(session.tempdata('tries')).is<number | false>(true);
  typeOf(session.flashdata('tries')).is<unknown>(true);
  typeOf(session.tempdata(key)).is<unknown>(true);
  session.set_flashdata('other', 1);
  session.set_flashdata({ notice: 'Saved.', other: 1 });
  session.set_flashdata(profile);
  session.set_tempdata({ tries: 1 }, null, 60);
  // @ts-expect-error -- the wrong type for listed flashdata
  session.set_flashdata('notice', 1);
  // @ts-expect-error -- the same, in an object
  session.set_flashdata({ notice: 1 });
  // @ts-expect-error -- the wrong type for listed tempdata
  session.set_tempdata('tries', '1', 60);
  // @ts-expect-error -- the same, in an object
  session.set_tempdata({ tries: '1' }, null, 60);

  const sessions = ciSession();
  const read = await sessions.read({ headers: { cookie: key, 'user-agent': key } });
  typeOf(read!.flashdata('notice')).is<string | false>(true);
  await sessions.read({ headers: {} as Record<string, string>, url: '/' });
  await sessions.read(new Koa().context.req);
  // @ts-expect-error -- these headers are not properties
  await sessions.read({ headers: new Headers() });
}

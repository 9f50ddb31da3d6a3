// Compiled beside the config file of "init --ci 3". It is never run.
import type { Context } from 'koa';
import { CookieDriver, defineConfig, type ReadOnlySession } from 'koa-ci-session';

declare module 'koa-ci-session' {
  interface SessionData {
    user_id: number;
    cart: string[];
    last_activity: string;
  }
}

class MySession extends CookieDriver {
  keys = (): string[] => this.get_flash_keys();
}

export function route({ session }: Context, read: ReadOnlySession): (number | null)[] {
  (session.cart ??= []).push(session.session_id);
  delete session.user_id;
  session.last_activity = 'an ordinary key';
  session.mark_as_temp({ cart: 60 });
  session.sess_regenerate(true);
  session.update_userdata('user_id', (id) => (id ?? 0) + 1);
  (session as MySession).keys();
  // @ts-expect-error -- a missing item is null
  if (session.userdata('user_id') === false) return [];
  // @ts-expect-error -- a misspelt method
  session.set_userdat('a', 1);
  // @ts-expect-error -- a call of version 4
  session.setFlashdata('a', 1);
  // @ts-expect-error -- it is read-only
  read.user_id = 1;
  return [session.userdata('user_id'), read.user_id ?? null, read.get_temp_keys().length];
}

defineConfig({
  ci_version: 3,
  sess_samesite: 'Lax',
  sess_regenerate_destroy: false,
  cookie_domain: null,
});
// @ts-expect-error -- it disagrees with SessionVersion
defineConfig({ ci_version: 4 });
// @ts-expect-error -- so does the default
defineConfig({});

class OwnExpiration extends CookieDriver {
  set_expiration(days: string): string {
    return days;
  }
}

export function remember(ctx: Context): void {
  ctx.session.set_expiration(60);
  ctx.session.set_expiration(null);
  // @ts-expect-error The unit is seconds.
  ctx.session.set_expiration('30d');
  (ctx.session as OwnExpiration).set_expiration('30').trim();
}

// Compiled beside version3.ts, and beside version4.ts. It is never run.
import type { Context } from 'koa';
import { CookieDriver, type Session } from 'koa-ci-session';

interface SignedIn extends Session {
  user_id: number;
}

interface SignedInContext extends Context {
  session: SignedIn;
}

class Plain extends CookieDriver {
  isSignedIn = (): boolean => this.has_userdata('user_id');
}

class Clashing extends CookieDriver {
  set_expiration = 5;
}

function remember(session: Session): number {
  session.set_expiration(60);
  return (session as Clashing).set_expiration;
}

export function route(ctx: Context, signedIn: SignedInContext, subclass: Plain): number[] {
  const session = ctx.session as SignedIn;
  session.mark_as_flash('notice');
  // @ts-expect-error -- a misspelt method
  session.set_userdat('a', 1);
  const sessions: Session[] = [ctx.session, session, subclass];
  const fromSession: Context['session'][] = sessions;
  return [session.user_id, signedIn.session.user_id, ...fromSession.map(remember)];
}

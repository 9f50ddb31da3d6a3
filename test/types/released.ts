// What a program written against 1.0 may do. It is compiled, never run.
import type { Context } from 'koa';
import {
  CookieDriver,
  DatabaseDriver,
  type CI_Session,
  type ReadOnlySession,
} from 'koa-ci-session';

declare module 'koa-ci-session' {
  interface SessionData {
    user_id: number;
    [quantity: `cart:${string}`]: number;
  }
}

class Plain extends CookieDriver {
  isSignedIn = (): boolean => this.has_userdata('user_id');
}

class Clashing extends DatabaseDriver {
  session_id = 5;
  private regenerate = true;
  save(key: string, value: number): number {
    return (this.set_userdata(key, this.regenerate), value);
  }
  get(): void {}
  set_expiration(days: string): string {
    return days;
  }
  mark_as_flash(): void {}
}

export function route(ctx: Context, other: CI_Session): ReadOnlySession[] {
  (ctx.session as Plain).isSignedIn();
  (ctx.session as Clashing).save('a', 1).toFixed();
  if (ctx.session instanceof Plain) ctx.session.isSignedIn();
  (ctx.session as Clashing).set_expiration('30').trim();
  route(ctx, ctx.session);
  return [ctx.session, other];
}

export class Logging extends CookieDriver {
  override flashdata(key: string): unknown;
  override flashdata(): Record<string, unknown>;
  override flashdata(key?: string): unknown {
    return key === undefined ? super.flashdata() : super.flashdata(key);
  }
  override set_tempdata(key: string | object, value?: unknown): void {
    if (typeof key === 'string') super.set_tempdata(key, value);
  }
}

export function flash<K extends string, T extends object>(ctx: Context, key: K, items: T): string {
  ctx.session.set_flashdata(key, items);
  ctx.session.set_flashdata(items);
  ctx.session.set_tempdata(key, 1);
  const read: (key: string) => unknown = ctx.session.tempdata;
  return (ctx.session.flashdata(key) as string) + String(read(key));
}

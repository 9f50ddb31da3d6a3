import type { Next, ParameterizedContext as Context } from 'koa';
import { SessionError, type SessionRejection } from 'koa-ci-session';

export interface Notice {
  kind: 'success' | 'refusal';
  text: string;
}

/** Redirects to a page, which says that the action worked. */
export function succeed(ctx: Context, text: string, path = '/'): void {
  ctx.session.set_flashdata('notice', { kind: 'success', text });
  ctx.redirect(path);
}

/** Redirects to the shop, which says why the action was refused. */
export function refuse(ctx: Context, text: string): void {
  ctx.session.set_flashdata('notice', { kind: 'refusal', text });
  ctx.redirect('/');
}

/** This event comes before `ctx.session` exists, so `explainRefusals()` has to store the reason. */
export function noteRejection({ ctx, reason }: SessionRejection): void {
  if (reason === 'revoked') ctx.state.wasRevoked = true;
}

/** Middleware that goes after the session and before `ciCsrf()`. */
export async function explainRefusals(ctx: Context, next: Next): Promise<void> {
  // Unlike flashdata, an item waits for the next page, however many requests come before it.
  if (ctx.state.wasRevoked) ctx.session.set_userdata('was_revoked', true);
  try {
    await next();
  } catch (error) {
    if (!(error instanceof SessionError && error.code === 'SESSION_CSRF')) throw error;
    // Another site's form comes without the cookie. Flashdata would start a new session, whose
    // cookie would sign the user out. So this notice goes into the URL.
    ctx.redirect('/?form=expired');
  }
}

/** The notice for the page that this request shows. */
export function takeNotice(ctx: Context): Notice | false {
  if (ctx.session.has_userdata('was_revoked')) {
    ctx.session.unset_userdata('was_revoked');
    return { kind: 'refusal', text: 'You were signed out from another device.' };
  }
  if (ctx.query.form === 'expired') {
    return { kind: 'refusal', text: 'That page was out of date. Please try again.' };
  }
  return ctx.session.flashdata('notice');
}

import type { ParameterizedContext as Context } from 'koa';
import type { Csrf } from 'koa-ci-session/csrf';
import { html, type Html } from './html';
import { takeNotice, type Notice } from './notices';

/**
 * A browser that sends a form again drops the first response. After a login, that response has the
 * only cookie that leads to the cart, so the page itself must prevent the second request.
 */
const DOUBLE_CLICK_GUARD = html`<script>
  function disableButtons(disabled) {
    for (const button of document.querySelectorAll('button')) button.disabled = disabled;
  }
  addEventListener('submit', () => {
    disableButtons(true);
    // The visitor may stop the request, or come back with the Back button.
    setTimeout(() => disableButtons(false), 10000);
  });
  addEventListener('pageshow', () => disableButtons(false));
  // A second click may land on the next page, where "Sign out" has taken the place of "Sign in".
  addEventListener('click', (event) => {
    if (event.detail > 1 && event.target.matches('button')) event.preventDefault();
  });
</script>`;

/** Responds with a page. */
export function sendPage(ctx: Context, header: Html, content: Html): void {
  const notice = takeNotice(ctx);
  // Otherwise the Back button could show a signed-in page after signing out.
  ctx.set('Cache-Control', 'no-store');
  ctx.type = 'html';
  ctx.body = html`<!doctype html>
    <html lang="en">
      <meta charset="utf-8" />
      <meta name="viewport" content="width=device-width, initial-scale=1" />
      <title>Tea shop</title>
      <link rel="stylesheet" href="/style.css" />
      ${DOUBLE_CLICK_GUARD}
      <header>
        <h1>Tea shop</h1>
        ${header}
      </header>
      ${notice ? banner(notice) : ''}
      <main>${content}</main>
    </html>`.text;
}

/** A form with the token that `ciCsrf()` asks for. */
export function form(ctx: Context, action: string, content: Html): Html {
  const { name, token }: Csrf = ctx.state.csrf;
  return html`<form method="post" action="${action}">
    <input type="hidden" name="${name}" value="${token}" />
    ${content}
  </form>`;
}

function banner({ kind, text }: Notice): Html {
  const role = kind === 'refusal' ? 'alert' : 'status';
  return html`<p id="notice" class="${kind}" role="${role}">${text}</p>`;
}

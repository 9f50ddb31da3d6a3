import { html, type Html } from './html';

/** What every page has around its content. */
export function layout(header: Html, notice: unknown, content: Html): string {
  return html`<!doctype html>
    <html lang="en">
      <meta charset="utf-8" />
      <meta name="viewport" content="width=device-width, initial-scale=1" />
      <title>Tea shop</title>
      <link rel="stylesheet" href="/style.css" />
      <header>
        <h1>Tea shop</h1>
        ${header}
      </header>
      ${notice ? html`<p id="notice" role="status">${notice}</p>` : ''}
      <main>${content}</main>
    </html>`.text;
}

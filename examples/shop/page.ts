import type { CI_Session } from 'koa-ci-session';
import { PRODUCTS } from './catalog';
import { html, type Html } from './html';
import { layout } from './layout';

export function page(session: CI_Session, notice: unknown): string {
  const content = html`
    <section>
      <h2>Teas</h2>
      <ul>
        ${PRODUCTS.map(
          ({ sku, name, cents }) =>
            html`<li>
              <span>${name}</span> ${price(cents)}
              <form method="post" action="/cart/${sku}">
                <button aria-label="Add ${name}">Add</button>
              </form>
            </li>`,
        )}
      </ul>
    </section>
    <section id="cart">
      <h2>Cart</h2>
      ${cart(session)}
    </section>
    <section id="session">
      <h2>all_userdata()</h2>
      <pre>${JSON.stringify(session.all_userdata(), null, 2)}</pre>
    </section>
  `;
  return layout(account(session.userdata('username')), notice, content);
}

function account(username: string | false): Html {
  return username
    ? html`<form method="post" action="/sign-out">
        <span>Signed in as <b id="username">${username}</b></span>
        <a href="/devices">Devices</a>
        <button>Sign out</button>
      </form>`
    : html`<form method="post" action="/sign-in">
        <input name="name" aria-label="Name" placeholder="Any name" maxlength="60" required />
        <label><input type="checkbox" name="remember" /> Remember me</label>
        <button>Sign in</button>
      </form>`;
}

function cart(session: CI_Session): Html {
  const lines = PRODUCTS.flatMap(({ sku, name, cents }) => {
    const count = session.userdata(`cart:${sku}`);
    return count ? html`<li><span>${count} × ${name}</span> ${price(count * cents)}</li>` : [];
  });
  if (lines.length === 0) return html`<p>Nothing yet.</p>`;
  return html`<ul>
      ${lines}
    </ul>
    <form method="post" action="/checkout"><button>Check out</button></form>`;
}

function price(cents: number): string {
  return `$${(cents / 100).toFixed(2)}`;
}

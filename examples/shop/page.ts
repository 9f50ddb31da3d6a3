import type { ParameterizedContext as Context } from 'koa';
import { PRODUCTS, type Product } from './catalog';
import { html, type Html } from './html';
import { form, sendPage } from './layout';

export function showShop(ctx: Context): void {
  const content = html`
    <section>
      <h2>Teas</h2>
      <ul>
        ${PRODUCTS.map((product) => offer(ctx, product))}
      </ul>
    </section>
    <section id="cart">
      <h2>Cart</h2>
      ${cart(ctx)}
    </section>
    <section id="session">
      <h2>all_userdata()</h2>
      <pre>${JSON.stringify(ctx.session.all_userdata(), null, 2)}</pre>
    </section>
  `;
  sendPage(ctx, account(ctx), content);
}

function account(ctx: Context): Html {
  const username = ctx.session.userdata('username');
  if (username) {
    const controls = html`<span>Signed in as <b id="username">${username}</b></span>
      <a href="/devices">Devices</a>
      <button>Sign out</button>`;
    return form(ctx, '/sign-out', controls);
  }
  const controls = html`
    <input name="name" aria-label="Name" placeholder="Any name" maxlength="60" required />
    <label><input type="checkbox" name="remember" /> Remember me</label>
    <button>Sign in</button>
  `;
  return form(ctx, '/sign-in', controls);
}

function offer(ctx: Context, { sku, name, cents }: Product): Html {
  const add = form(ctx, `/cart/${sku}`, html`<button aria-label="Add ${name}">Add</button>`);
  return html`<li><span>${name}</span> ${price(cents)} ${add}</li>`;
}

function cart(ctx: Context): Html {
  const lines: Html[] = [];
  let total = 0;
  for (const { sku, name, cents } of PRODUCTS) {
    const count = ctx.session.userdata(`cart:${sku}`);
    if (!count) continue;
    const button = html`<button class="quiet" aria-label="Remove ${name}">Remove</button>`;
    const remove = form(ctx, `/cart/${sku}/remove`, button);
    lines.push(html`<li><span>${count} × ${name}</span> ${remove} ${price(count * cents)}</li>`);
    total += count * cents;
  }
  if (lines.length === 0) return html`<p>Nothing yet.</p>`;
  return html`<ul>
      ${lines}
      <li class="total"><span>Total</span> ${price(total)}</li>
    </ul>
    ${form(ctx, '/checkout', html`<button>Check out</button>`)}`;
}

function price(cents: number): Html {
  return html`<span class="price">$${(cents / 100).toFixed(2)}</span>`;
}

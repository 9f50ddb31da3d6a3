import type { ParameterizedContext as Context } from 'koa';
import type { UserSession } from 'koa-ci-session';
import { html, type Html } from './html';
import { form, sendPage } from './layout';

// The first match counts, since Edge also calls itself Chrome, and Android also Linux.
// A session keeps 120 characters of its user agent, which can cut "Edg" short and "Safari" off.
const BROWSERS = {
  Edge: / Ed(g|$)/,
  Firefox: /Firefox|FxiOS/,
  Chrome: /Chrome|CriOS/,
  Safari: /Version\//,
};
const SYSTEMS = {
  Android: /Android/,
  iOS: /iPhone|iPad/,
  Windows: /Windows/,
  macOS: /Macintosh/,
  ChromeOS: /CrOS/,
  Linux: /Linux/,
};

export function showDevices(ctx: Context, devices: UserSession[]): void {
  const content = html`<section id="devices">
    <h2>Your devices</h2>
    <ul>
      ${devices.map((device) => row(ctx, device))}
    </ul>
    ${form(ctx, '/devices/sign-out-others', html`<button>Sign out everywhere else</button>`)}
  </section>`;
  sendPage(ctx, html`<a href="/">Back to the shop</a>`, content);
}

function row(ctx: Context, device: UserSession): Html {
  const controls = html`<input type="hidden" name="handle" value="${device.handle}" />
    <button>Sign out</button>`;
  const lastUse = new Date(device.last_activity * 1000).toUTCString();
  return html`<li>
    <span>
      ${describeAgent(device.user_agent)}<br />
      <small>${device.ip_address}, last used ${lastUse}</small>
    </span>
    ${device.is_current ? html`<b>This device</b>` : form(ctx, '/devices/sign-out', controls)}
  </li>`;
}

function describeAgent(agent: string): string {
  const nameIn = (patterns: Record<string, RegExp>): string | undefined =>
    Object.entries(patterns).find(([, pattern]) => pattern.test(agent))?.[0];
  return `${nameIn(BROWSERS) ?? 'An unknown browser'} on ${nameIn(SYSTEMS) ?? 'an unknown system'}`;
}

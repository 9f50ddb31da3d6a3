import type { UserSession } from 'koa-ci-session';
import { html, type Html } from './html';
import { layout } from './layout';

export function devicesPage(devices: UserSession[], notice: unknown): string {
  const content = html`<section id="devices">
    <h2>Your devices</h2>
    <ul>
      ${devices.map(device)}
    </ul>
    <form method="post" action="/devices/sign-out-others">
      <button>Sign out everywhere else</button>
    </form>
  </section>`;
  return layout(html`<a href="/">Back to the shop</a>`, notice, content);
}

/** Any visitor can choose a user agent, so it goes through `html`, which escapes it. */
function device({ handle, user_agent, ip_address, last_activity, is_current }: UserSession): Html {
  const action = is_current
    ? html`<b>This device</b>`
    : html`<form method="post" action="/devices/sign-out">
        <input type="hidden" name="handle" value="${handle}" />
        <button>Sign out</button>
      </form>`;
  return html`<li>
    <span>
      ${user_agent || 'An unknown browser'}<br />
      <small>${ip_address}, last used ${new Date(last_activity * 1000).toUTCString()}</small>
    </span>
    ${action}
  </li>`;
}

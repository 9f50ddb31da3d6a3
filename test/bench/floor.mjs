// What the signed cookie's format costs by itself: the same bytes and headers, with Node's HMAC, and
// with no check of expiry or client, no copies, no hooks on the response and no guarantees.
import { createHmac, createSecretKey, randomBytes, randomUUID } from 'node:crypto';

const key = createSecretKey(randomBytes(32));
const sign = (text) => createHmac('sha256', key).update(text, 'latin1').digest('base64url');

export async function floor(ctx, next) {
  const [, signed, signature] =
    /ci_session=(v1s\.[\w-]+)\.([\w-]+)/.exec(ctx.headers.cookie ?? '') ?? [];
  const now = Math.floor(Date.now() / 1000);
  const lines =
    signed && sign(signed) === signature
      ? Buffer.from(signed.slice(4), 'base64url').toString().split('\n')
      : [
          randomUUID().replaceAll('-', ''),
          ctx.ip,
          ctx.headers['user-agent'].slice(0, 120),
          now,
          now,
          '',
        ];
  ctx.state.lines = lines;
  await next();
  if (!ctx.state.isWritten) return;
  const text = `v1s.${Buffer.from(lines.join('\n')).toString('base64url')}`;
  ctx.res.setHeader(
    'Set-Cookie',
    `ci_session=${text}.${sign(text)}; Path=/; Max-Age=7200; HttpOnly; SameSite=Lax`,
  );
  ctx.res.setHeader('Cache-Control', 'private');
}

export function getItem({ state: { lines } }, name) {
  const at = lines.indexOf(name, 6);
  return at < 0 ? undefined : JSON.parse(lines[at + 1]);
}

export function setItem({ state }, name, value) {
  const at = state.lines.indexOf(name, 6);
  if (at < 0) state.lines.push(name, JSON.stringify(value));
  else state.lines[at + 1] = JSON.stringify(value);
  state.isWritten = true;
}

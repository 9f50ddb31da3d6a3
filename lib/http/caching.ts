import type { ServerResponse } from 'node:http';

/** What CDNs and proxies obey in place of Cache-Control. */
const FOR_SHARED_CACHES = /-cache-control$|^(surrogate|edge)-control$|^x-accel-expires$/;
/** A directive, whose quoted argument may have commas. */
const DIRECTIVE = /(?:"[^"]*"|[^,])+/g;
/** `private="name"` lets a shared cache keep the rest of the response. */
const SHARING = /^(public|s-maxage|private)\s*(=|$)|^$/i;

/** A shared cache would hand a stored cookie, and so the login, to its next visitor. */
export function forbidSharing(res: ServerResponse): void {
  let control = 'private';
  for (const name of res.getHeaderNames()) {
    if (name === 'cache-control') control = privately(String(res.getHeader(name)));
    else if (FOR_SHARED_CACHES.test(name)) res.removeHeader(name);
  }
  if (res.getHeader('cache-control') !== control) res.setHeader('Cache-Control', control);
}

function privately(control: string): string {
  const directives = (control.match(DIRECTIVE) ?? []).map((directive) => directive.trim());
  return ['private', ...directives.filter((directive) => !SHARING.test(directive))].join(', ');
}

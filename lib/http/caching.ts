import type { ServerResponse } from 'node:http';

/** The headers that CDNs and proxies obey in place of Cache-Control. */
const FOR_SHARED_CACHES = /-cache-control$|^(surrogate|edge)-control$|^x-accel-expires$/;
/** A directive, whose quoted argument may have commas. */
const DIRECTIVE = /(?:"[^"]*"|[^,])+/g;
/** The directives that let a shared cache keep a response. `private="name"` is one of them. */
const SHARING = /^(public|s-maxage|private)\s*(=|$)|^$/i;

/** Keeps a response out of shared caches, which would hand its cookie to their next visitor. */
export function forbidSharedCaching(res: ServerResponse): void {
  let given: string | undefined;
  for (const name of res.getHeaderNames()) {
    if (name === 'cache-control') given = String(res.getHeader(name));
    else if (FOR_SHARED_CACHES.test(name)) res.removeHeader(name);
  }
  const control = given === undefined ? 'private' : withPrivate(given);
  if (control !== given) res.setHeader('Cache-Control', control);
}

function withPrivate(control: string): string {
  const directives = (control.match(DIRECTIVE) ?? []).map((directive) => directive.trim());
  return ['private', ...directives.filter((directive) => !SHARING.test(directive))].join(', ');
}

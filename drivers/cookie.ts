import { CI_Session } from '../lib/session/ci-session';

/** Keeps the items in the cookie itself, so it needs no store. */
export class CookieDriver extends CI_Session {}

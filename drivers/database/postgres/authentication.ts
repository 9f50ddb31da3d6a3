import type { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import { configError, SessionError } from '../../../lib/model/errors';
import type { SecuritySettings } from './security-settings';

/*
 * `require_auth` and `channel_binding=require` limit how a server may sign us in. pg has neither, and
 * answers whatever it is asked. So we see each of the server's messages before pg does, and:
 * - Close the connection before pg can answer a request of a kind that is not allowed.
 * - Close it if the server lets us in early. SCRAM counts only once the server has sent its proof.
 */

const SCRAM = 'scram-sha-256';
const METHODS = ['password', 'md5', SCRAM, 'gss', 'sspi', 'oauth', 'none'];
/** The method that each of the server's requests starts. */
const REQUESTS = new Map([
  ['authenticationCleartextPassword', 'password'],
  ['authenticationMD5Password', 'md5'],
  ['authenticationSASL', SCRAM],
]);

export interface AuthRules {
  methods: string[];
  bindsChannel: boolean;
  /** The settings that made these rules. */
  source: string;
}

/** pg's `client.connection`. */
export type Protocol = EventEmitter & { stream: Socket };

/** Undefined if any way to sign in will do. */
export function readAuthRules(settings: SecuritySettings): AuthRules | undefined {
  const binding = settings.oneOf('channel_binding', ['disable', 'prefer', 'require']);
  const listed = settings.get('require_auth')?.split(',');
  const methods = listed ? allowedBy(listed, settings.label('require_auth')) : METHODS;
  if (binding !== 'require')
    return listed && { methods, bindsChannel: false, source: 'require_auth' };
  return {
    methods: methods.filter((method) => method === SCRAM),
    bindsChannel: true,
    source: listed ? 'channel_binding=require with require_auth' : 'channel_binding=require',
  };
}

function allowedBy(listed: string[], label: string): string[] {
  if (listed.every((method) => METHODS.includes(method))) return listed;
  const allowed = METHODS.filter((method) => !listed.includes(`!${method}`));
  if (allowed.length + listed.length === METHODS.length) return allowed;
  throw configError(
    `${label} must list some of ${METHODS.join(', ')}, with a ! before each of them or before none.`,
  );
}

/** Call this before the connection opens. */
export function enforceAuthRules(protocol: Protocol, rules: AuthRules): void {
  let completed = 'none';
  const close = (error?: Error): void => {
    // pg would still handle the messages that it has already received.
    for (const name of [...REQUESTS.keys(), 'readyForQuery']) protocol.removeAllListeners(name);
    protocol.stream.destroy(error);
  };
  // pg reports a wrong proof as an error, and then goes on.
  const closeOnError = (): void => close();
  const refuse = (what: string): void => close(refusal(what, rules));

  const inspect = ({ name, mechanisms }: { name: string; mechanisms?: string[] }): void => {
    const method = REQUESTS.get(name);
    if (method) {
      if (!rules.methods.includes(method)) return refuse(`asks to sign in by "${method}"`);
      if (rules.bindsChannel && !mechanisms?.includes('SCRAM-SHA-256-PLUS'))
        return refuse('offers no channel binding');
      completed = method === SCRAM ? 'unfinished' : method;
    } else if (name === 'authenticationSASLFinal') {
      completed = SCRAM;
    } else if (name === 'readyForQuery') {
      if (!rules.methods.includes(completed)) return refuse('skips authentication');
      protocol.off('message', inspect).off('error', closeOnError);
    }
  };
  protocol.on('message', inspect).on('error', closeOnError);
}

function refusal(what: string, { source }: AuthRules): Error {
  return new SessionError(
    'SESSION_STORE_UNAVAILABLE',
    `The database server ${what}, which ${source} forbids. Check that the database setting has ` +
      "the right host, and check the user's method in the server's pg_hba.conf.",
  );
}

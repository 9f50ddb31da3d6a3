import { configError, warnOnce } from '../../../lib/model/errors';
import type { PostgresClient } from './client';

// Row-level security hides rows without an error, so an UPDATE or a DELETE would just do nothing.

export interface Policy {
  /** Quoted. */
  name: string;
  command: string;
  isPermissive: boolean;
  using: string | null;
  check: string | null;
}

/** SQL for the policies that apply to this user on the table `found`, or NULL if the user is exempt. */
export const POLICIES = `CASE WHEN row_security_active(found) THEN ARRAY(
    SELECT json_build_object(
      'name', quote_ident(polname), 'command', polcmd::text, 'isPermissive', polpermissive,
      'using', pg_get_expr(polqual, found), 'check', pg_get_expr(coalesce(polwithcheck, polqual), found))
    FROM pg_policy WHERE polrelid = found AND EXISTS (
      SELECT FROM unnest(polroles) role WHERE CASE role WHEN 0 THEN true ELSE pg_has_role(role, 'USAGE') END)) END`;

/** Each command, its letter in `pg_policy`, and the conditions that a row must pass for it. */
const COMMANDS = [
  ['SELECT', 'r', ['using']],
  ['INSERT', 'a', ['check']],
  ['UPDATE', 'w', ['using', 'check']],
  ['DELETE', 'd', ['using']],
] as const;

/** Throws if the policies let no row through for some command, and warns if that depends on the row. */
export function requireRowAccess(client: PostgresClient, user: string, policies: Policy[]): void {
  const blocked = new Set<string>();
  const fixes = new Set<string>();
  let isConditional = false;
  for (const [command, letter, clauses] of COMMANDS) {
    for (const clause of clauses) {
      const applying = policies.filter(
        (policy) => [letter, '*'].includes(policy.command) && policy[clause] !== null,
      );
      // A row must pass one of the permissive policies, and all of the restrictive ones.
      const granting = applying.filter(
        (policy) => policy.isPermissive && policy[clause] !== 'false',
      );
      const limiting = applying.filter(
        (policy) => !policy.isPermissive && policy[clause] !== 'true',
      );
      const denying = limiting.filter((policy) => policy[clause] === 'false');
      if (granting.length === 0)
        fixes.add(`CREATE POLICY ci_session_access ON ${client.table} TO ${user} USING (true);`);
      for (const { name } of denying) fixes.add(`DROP POLICY ${name} ON ${client.table};`);
      if (granting.length === 0 || denying.length > 0) blocked.add(command);
      isConditional ||=
        limiting.length > 0 || granting.every((policy) => policy[clause] !== 'true');
    }
  }
  if (blocked.size > 0) {
    throw configError(
      `The row-level security of the session table keeps the database user from ${[...blocked].join(', ')}. ` +
        `Connect as a user that its policies allow or, as its owner, run: ${[...fixes].join(' ')}`,
    );
  }
  if (!isConditional) return;
  warnOnce(
    client,
    'SESSION_ROW_SECURITY',
    `The row-level security of the session table ${client.table} has conditions that ready() cannot ` +
      `judge. Check that its policies let ${user} read, insert, update and delete every session.`,
  );
}

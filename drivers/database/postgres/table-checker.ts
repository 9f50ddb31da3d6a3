import type { Settings } from '../../../lib/config/settings';
import { configError, SessionError, withCommas } from '../../../lib/model/errors';
import type { Deadline } from '../../../lib/model/store';
import { missingTableError, requireColumns } from '../table';
import type { PostgresClient } from './client';
import { POLICIES, requireRowAccess, type Policy } from './row-security';

/** The kinds of type that the stores tell apart. */
export type Kind = 'text' | 'number' | 'date' | 'inet' | 'bytea';

/** What a store needs of one column. */
export interface ColumnNeeds {
  kinds: Kind[];
  /** The type to advise in place of a wrong one. It is of the first kind. */
  type: string;
  /** How many characters it must have room for. */
  width?: number;
}

interface Column {
  type: string;
  kind: Kind | null;
  /** The most characters that it can store, if there is a limit. */
  width: number | null;
}

export interface Table {
  columns: Map<string, Column>;
  /** The columns of each unique index that covers all rows. */
  uniqueKeys: string[][];
  /** The time zone that a new connection has, before any SET. */
  timeZone: string;
  /** The user's name, quoted. */
  user: string;
  missingRights: string[];
  /** Null unless row-level security applies to the user. */
  policies: Policy[] | null;
}

/** This reads only the catalogue, so it does not wait for a lock on the table. */
const DESCRIBE = `SELECT json_build_object(
  'columns', (
    SELECT json_object_agg(attname, json_build_object(
      'type', format_type(atttypid, atttypmod),
      'kind', CASE WHEN 'bytea'::regtype IN (atttypid, typbasetype) THEN 'bytea' ELSE CASE typcategory
        WHEN 'S' THEN 'text' WHEN 'N' THEN 'number' WHEN 'D' THEN 'date' WHEN 'I' THEN 'inet' END END,
      'width', CASE WHEN typcategory = 'S' AND atttypmod > 0 THEN atttypmod - 4 END))
    FROM pg_attribute JOIN pg_type ON pg_type.oid = atttypid
    WHERE attrelid = found AND attnum > 0 AND NOT attisdropped),
  'uniqueKeys', ARRAY(
    SELECT (SELECT json_agg(attname) FROM pg_attribute WHERE attrelid = found AND attnum = ANY(indkey))
    FROM pg_index
    WHERE indrelid = found AND indisunique AND indisvalid AND indimmediate AND indpred IS NULL AND indexprs IS NULL),
  'timeZone', (SELECT reset_val FROM pg_settings WHERE name = 'TimeZone'),
  'user', quote_ident(current_user),
  'policies', ${POLICIES},
  'missingRights', ARRAY(
    SELECT name FROM unnest(ARRAY['SELECT', 'INSERT', 'UPDATE', 'DELETE']) name
    WHERE NOT CASE name WHEN 'DELETE' THEN has_table_privilege(found, name) ELSE has_any_column_privilege(found, name) END)
)::text FROM to_regclass($1::text) found`;

const NO_RIGHT = '42501';

/** SQL that converts a column's values from one kind to another, where a plain cast would not. */
const CONVERSIONS: Record<string, (column: string) => string> = {
  'inet to text': (column) => `host(${column})`,
  'date to number': (column) => `extract(epoch FROM ${column})`,
  'number to date': (column) => `to_timestamp(${column})`,
  // Version 3 keeps its data in base64, and version 2 as it is.
  'text to bytea': (column) => `decode(${column}, 'base64')`,
  'bytea to text': (column) =>
    column === '"data"' ? `encode(${column}, 'base64')` : `convert_from(${column}, 'UTF8')`,
};

/** Compares the session table with what a store needs. Each error has the SQL that mends it. */
export class TableChecker {
  constructor(
    private readonly client: PostgresClient,
    private readonly settings: Settings,
    private readonly needs: Record<string, ColumnNeeds>,
  ) {}

  /** Asks the server about the table. Throws if it is missing, or a column is missing or of a wrong type. */
  async describe(deadline: Deadline): Promise<Table> {
    const found = await this.#ask(deadline);
    if (!found.columns) throw missingTableError(this.client.table);
    const columns = new Map(Object.entries(found.columns));
    requireColumns(this.client.table, columns, Object.keys(this.needs));
    const wrong = [...columns].filter(
      ([name, { kind }]) => this.needs[name]?.kinds.includes(kind!) === false,
    );
    if (wrong.length > 0) throw this.#wrongTypeError(wrong);
    return { ...found, columns };
  }

  /** Throws if some write would fail, for lack of room or of a right. Reads may work all the same. */
  requireWritable({ columns, missingRights, policies, user }: Table): void {
    const { table } = this.client;
    for (const [name, { width: needed = 0, type }] of Object.entries(this.needs)) {
      const { width } = columns.get(name)!;
      if (width === null || width >= needed) continue;
      throw new SessionError(
        'SESSION_TABLE',
        `The column ${name} holds ${withCommas(width)} and needs room for ${withCommas(needed)}. ` +
          `Run: ALTER TABLE ${table} ALTER "${name}" TYPE ${type};`,
      );
    }
    if (missingRights.length > 0) {
      const rights = missingRights.join(', ');
      throw configError(
        `The database user has no right to ${rights} on the session table. As its owner, run: ` +
          `GRANT ${rights} ON ${table} TO ${user};`,
      );
    }
    if (policies) requireRowAccess(this.client, user, policies);
  }

  async #ask(
    deadline: Deadline,
  ): Promise<Omit<Table, 'columns'> & { columns: Record<string, Column> | null }> {
    const { client } = this;
    try {
      const { rows } = await client.execute(DESCRIBE, [client.table], deadline);
      return JSON.parse(rows[0]![0]!) as never;
    } catch (error) {
      const hasSchema = client.table.includes('.');
      if (!hasSchema || (error as { code?: string }).code !== NO_RIGHT) throw error;
      const { rows } = await client.execute('SELECT quote_ident(current_user)', [], deadline);
      throw configError(
        "The database user has no right to use the session table's schema. As its owner, run: " +
          `GRANT USAGE ON SCHEMA ${client.table.split('.')[0]} TO ${rows[0]![0]};`,
      );
    }
  }

  #wrongTypeError(wrong: [string, Column][]): SessionError {
    const { sess_format, sharesPhpSessions } = this.settings;
    const problems: string[] = [];
    const changes: string[] = [];
    for (const [name, column] of wrong) {
      const { kinds, type } = this.needs[name]!;
      const quoted = `"${name}"`;
      const converted =
        CONVERSIONS[`${column.kind} to ${kinds[0]}`]?.(quoted) ?? `${quoted}::${type}`;
      problems.push(`${name} is ${column.type} and must be ${type}`);
      changes.push(`ALTER ${quoted} DROP DEFAULT, ALTER ${quoted} TYPE ${type} USING ${converted}`);
    }
    const advice = sharesPhpSessions
      ? "A site on CodeIgniter 3 goes with 'ci3', and one on version 4 with 'ci4'. If sess_format is right, run"
      : 'Run';
    return new SessionError(
      'SESSION_TABLE',
      `For sess_format '${sess_format}', the column ${problems.join(', and the column ')}. ` +
        `${advice}: ALTER TABLE ${this.client.table} ${changes.join(', ')};`,
    );
  }
}

/** Whether a unique index allows only one row for each value of these columns. */
export function isUniqueBy({ uniqueKeys }: Table, columns: string[]): boolean {
  return uniqueKeys.some((key) => key.every((name) => columns.includes(name)));
}

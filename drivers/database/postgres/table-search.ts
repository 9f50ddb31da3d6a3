import type { Settings } from '../../../lib/config/settings';
import type { Deadline } from '../../../lib/model/store';
import type { RowFilter, TableSearch } from '../database';
import { PostgresClient } from './client';
import { quoteName } from './schema';

const TABLES_WITH = `
  SELECT CASE WHEN pg_table_is_visible(pg_class.oid) THEN relname::text ELSE nspname || '.' || relname END
  FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
  WHERE relkind IN ('r', 'p')
    AND $1::name[] <@ ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = pg_class.oid)
  ORDER BY pg_table_is_visible(pg_class.oid) DESC`;

/** Searches every schema. A connection cannot see the server's other databases. */
export class PostgresTableSearch implements TableSearch {
  readonly #client: PostgresClient;

  constructor(settings: Settings) {
    this.#client = new PostgresClient(settings);
  }

  async tablesWith(columns: string[], deadline: Deadline): Promise<string[]> {
    const { rows } = await this.#client.execute(TABLES_WITH, [columns], deadline);
    return rows.map(([name]) => name!);
  }

  async select(rows: RowFilter, idColumn: string, deadline: Deadline): Promise<string[][]> {
    // A cast to text would add a netmask to an inet, and concat() does not.
    const sql = `SELECT ${idColumn}::text, concat(ip_address) ${fromSql(rows)}`;
    const result = await this.#client.execute(sql, [rows.values], deadline);
    return result.rows;
  }

  async remove(rows: RowFilter, deadline: Deadline): Promise<void> {
    await this.#client.execute(`DELETE ${fromSql(rows)}`, [rows.values], deadline);
  }

  close(deadline: Deadline): Promise<void> {
    return this.#client.close(deadline);
  }
}

function fromSql({ table, column }: RowFilter): string {
  return `FROM ${quoteName(table)} WHERE ${column}=ANY($1)`;
}

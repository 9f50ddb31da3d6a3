import type { Settings } from '../../../lib/config/settings';
import type { Deadline } from '../../../lib/model/store';
import type { RowFilter, TableSearch } from '../database';
import { MySqlClient } from './client';
import { quoteName } from './schema';
import { inList } from './statements';

/** Searches every database on the server. */
export class MySqlTableSearch implements TableSearch {
  readonly #client: MySqlClient;

  constructor(settings: Settings) {
    this.#client = new MySqlClient(settings);
  }

  async tablesWith(columns: string[], deadline: Deadline): Promise<string[]> {
    const sql =
      'SELECT table_schema, table_name, table_schema <=> DATABASE() own FROM information_schema.columns ' +
      `WHERE column_name ${inList(columns)} GROUP BY table_schema, table_name ` +
      `HAVING COUNT(*) >= ${columns.length} ORDER BY own DESC`;
    const rows = await this.#selectText(sql, columns, deadline);
    return rows.map(([database, table, isOwn]) =>
      isOwn === '1' ? table! : `${database}.${table}`,
    );
  }

  select(rows: RowFilter, idColumn: string, deadline: Deadline): Promise<string[][]> {
    return this.#selectText(
      `SELECT ${idColumn}, ip_address ${fromSql(rows)}`,
      rows.values,
      deadline,
    );
  }

  async remove(rows: RowFilter, deadline: Deadline): Promise<void> {
    await this.#client.execute(`DELETE ${fromSql(rows)}`, rows.values, deadline);
  }

  close(deadline: Deadline): Promise<void> {
    return this.#client.close(deadline);
  }

  async #selectText(sql: string, values: string[], deadline: Deadline): Promise<string[][]> {
    const rows = await this.#client.execute<unknown[][]>(sql, values, deadline);
    return rows.map((row) => row.map(String));
  }
}

function fromSql({ table, column, values }: RowFilter): string {
  return `FROM ${quoteName(table)} WHERE ${column} ${inList(values)}`;
}

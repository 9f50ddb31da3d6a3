import { readTableName, type Settings } from '../../lib/config/settings';
import { createMySqlTableSql } from './mysql/schema';

/** The name of the session table. As in CodeIgniter 3, `sess_save_path` comes first. */
export function tableOf({ sess_save_path, sess_table_name }: Settings): string {
  if (!sess_save_path) return sess_table_name;
  return readTableName(sess_save_path, 'With the database driver, sess_save_path');
}

/** The CREATE TABLE statement for the format of these settings. */
export function createTableSql(settings: Settings): string {
  return createMySqlTableSql(tableOf(settings), settings);
}

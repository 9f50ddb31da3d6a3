import { isIP, SocketAddress } from 'node:net';
import type { Settings } from '../../../lib/config/settings';
import { unixNow } from '../../../lib/model/state';
import { CLOCK_TOLERANCE, systemTime } from '../server-clock';
import { escapedSql, unescapeBytes } from './statements';
import { isUniqueBy, type ColumnNeeds, type Table } from './table-checker';

/** How one version of CodeIgniter keeps a session in its table. The functions give SQL. */
export interface PhpTable {
  /** Whether the times are those of the database server's clock. */
  usesServerClock: boolean;
  /** The `timestamp` column as a Unix time. */
  unixTime: string;
  /** The `timestamp` column's value for the Unix time that the expression `time` gives. */
  fromUnixTime(time: string): string;
  /** The `data` column as the bytes that PHP gets. */
  dataBytes: string;
  /** The `data` column's value for the bytes that the expression `bytes` gives. */
  fromBytes(bytes: string): string;
  /** Enough of the `data` column for its first `length` bytes, as text for `decodeData()`. */
  selectData(length: number): string;
  decodeData(text: string): string;
  hasInetAddress: boolean;
  /** Whether the table's keys let one session have several rows. */
  allowsDuplicates: boolean;
}

type Layout = Omit<PhpTable, 'hasInetAddress' | 'allowsDuplicates'>;

/** Version 3 writes PHP's time(), and its data in base64. */
const VERSION_3: Layout = {
  usesServerClock: false,
  unixTime: '"timestamp"',
  fromUnixTime: (time) => time,
  dataBytes: "decode(coalesce(data,''),'base64')",
  // PostgreSQL breaks base64 into lines, and PHP does not.
  fromBytes: (bytes) => `replace(encode(${bytes},'base64'),chr(10),'')`,
  selectData: (length) => `left(coalesce(data,''),${Math.min(length * 2, 2 ** 30)})`,
  decodeData: (text) => Buffer.from(text, 'base64').toString('latin1'),
};

/** Version 4 writes the server's now(), and its data as it is. */
const VERSION_4: Layout = {
  usesServerClock: true,
  unixTime: 'extract(epoch FROM "timestamp")',
  fromUnixTime: (time) => `to_timestamp(${time})`,
  dataBytes: "coalesce(data,'')",
  fromBytes: (bytes) => bytes,
  selectData: (length) => escapedSql(`substr(coalesce(data,''),1,${Math.min(length, 2 ** 30)})`),
  decodeData: unescapeBytes,
};

/** What the table of this version must be like. `idLength` includes the ID's prefix. */
export function columnNeeds(
  { sess_format, sess_max_size }: Settings,
  idLength: number,
): Record<string, ColumnNeeds> {
  const common: Record<string, ColumnNeeds> = {
    id: { kinds: ['text'], type: `varchar(${Math.max(128, idLength)})`, width: idLength },
    ip_address: { kinds: ['text', 'inet'], type: 'varchar(45)', width: 45 },
  };
  if (sess_format === 'ci4') {
    return {
      ...common,
      timestamp: { kinds: ['date'], type: 'timestamptz' },
      data: { kinds: ['bytea'], type: 'bytea' },
    };
  }
  const base64Length = Math.ceil(sess_max_size / 3) * 4;
  return {
    ...common,
    timestamp: { kinds: ['number'], type: 'bigint' },
    data: { kinds: ['text'], type: 'text', width: base64Length },
  };
}

/** Works out how to use a table that has what `columnNeeds()` asks for. */
export function toPhpTable(table: Table, { sess_format, sess_match_ip }: Settings): PhpTable {
  const hasLocalTimes = table.columns.get('timestamp')!.type.endsWith('without time zone');
  return {
    ...(sess_format === 'ci4' ? VERSION_4 : VERSION_3),
    ...(hasLocalTimes && localTimesIn(table.timeZone)),
    hasInetAddress: table.columns.get('ip_address')!.kind === 'inet',
    allowsDuplicates: !isUniqueBy(table, sess_match_ip ? ['id', 'ip_address'] : ['id']),
  };
}

/**
 * A column with no time zone has the local time of PHP's connections, whatever zone an app's pool
 * has set. The server reads the repeated hour of autumn as the later one, so no session seems older.
 */
function localTimesIn(timeZone: string): Pick<Layout, 'unixTime' | 'fromUnixTime'> {
  const zone = `'${timeZone.replaceAll("'", "''")}'`;
  return {
    unixTime: `extract(epoch FROM "timestamp" AT TIME ZONE ${zone})`,
    fromUnixTime: (time) => `(to_timestamp(${time}) AT TIME ZONE ${zone})`,
  };
}

export const SERVER_TIME = 'floor(extract(epoch FROM now()))::bigint';

/** The `timestamp` column's value for this moment. It takes `nowParameter()` as `$1`. */
export function nowSql(table: PhpTable): string {
  const [ourTime, ourSystemTime] = ['($1::bigint[])[1]', '($1::bigint[])[2]'];
  if (!table.usesServerClock) return ourTime;
  // This is the rule of `serverClockOffset()`.
  const clocksAgree = `abs(${SERVER_TIME}-${ourSystemTime})<=${CLOCK_TOLERANCE}`;
  return table.fromUnixTime(`CASE WHEN ${clocksAgree} THEN ${ourTime} ELSE ${SERVER_TIME} END`);
}

export function nowParameter(): number[] {
  return [unixNow(), systemTime()];
}

/** An address as the table's column takes it and compares it. `inet` has one spelling for each. */
export function toColumnAddress(table: PhpTable, address: string): string {
  if (!table.hasInetAddress) return address;
  const version = isIP(address);
  // This is what CodeIgniter stores when a request has no valid address.
  if (version === 0) return '0.0.0.0';
  return version === 4 ? address : new SocketAddress({ address, family: 'ipv6' }).address;
}

import { unixNow } from '../../../lib/model/state';
import { CLOCK_TOLERANCE, serverClockOffset, systemTime } from '../server-clock';

/*
 * The `timestamp` column of CodeIgniter 3 and 4 has the time of a session's last use. Version 3
 * writes PHP's time() into it, and version 4 the server's now(), whatever the column's type is.
 * Neither looks at it when it reads a session, so sites also run on a type that cannot store that.
 *
 * What must stay true:
 * - We write what PHP would, so that its garbage collection treats our rows like its own.
 * - No session seems older than it is, whatever the time zone of the server or of a connection.
 *   So when the clocks go back, one may last an hour longer, except in MariaDB's `timestamp` type.
 * - A row whose time was lost has not expired. It is left to PHP.
 */

/** The SQL for one kind of `timestamp` column. */
export interface TimeColumn {
  /** Whether the times are those of the database server's clock. */
  readonly usesServerClock: boolean;
  /** Whether statements must run in UTC, because the server converts through local time. */
  readonly needsUtc: boolean;
  /** Whether the column's type cannot store what PHP writes. */
  readonly losesPhpTime: boolean;
  /** The column as a Unix time, or NULL if its time was lost. */
  readonly asUnixTime: string;
  /** The column's value for the Unix time that the SQL expression `time` gives. */
  fromUnixTime(time: string): string;
}

const EPOCH = "TIMESTAMP'1970-01-01 00:00:00'";
/** PHP's connections are in the server's own time zone. Those of an app's pool may not be. */
const PHP_ZONE = '@@global.time_zone';
const TIMESTAMP_AS_LOCAL = `CONVERT_TZ(timestamp,@@session.time_zone,${PHP_ZONE})`;

const UNIX_TIME: TimeColumn = {
  usesServerClock: false,
  needsUtc: false,
  losesPhpTime: false,
  asUnixTime: 'IFNULL(timestamp+0,0)',
  fromUnixTime: (time) => time,
};

/**
 * MariaDB stores PHP's now() exactly. MySQL converts it through local time, which makes it an hour
 * old in the repeated hour of autumn, so there the age by the local clock counts too.
 */
const TIMESTAMP: TimeColumn = {
  usesServerClock: true,
  needsUtc: true,
  losesPhpTime: false,
  asUnixTime: `IFNULL(IF(VERSION() LIKE '%MariaDB%',UNIX_TIMESTAMP(timestamp),GREATEST(UNIX_TIMESTAMP(timestamp),${byLocalClock(TIMESTAMP_AS_LOCAL)})),0)`,
  fromUnixTime: (time) => `FROM_UNIXTIME(${time})`,
};

const DATETIME: TimeColumn = {
  usesServerClock: true,
  needsUtc: false,
  losesPhpTime: false,
  asUnixTime: `IFNULL(${localToUnixTime('timestamp')},0)`,
  fromUnixTime: (time) => utcToLocal(`${EPOCH}+INTERVAL ${time} SECOND`),
};

/** As a number, now() has 14 digits: 20240131235959. A smaller one is an earlier version's Unix time. */
const DATETIME_AS_NUMBER: TimeColumn = {
  ...DATETIME,
  asUnixTime: `IFNULL(IF(timestamp<1e13,timestamp,${localToUnixTime('CAST(timestamp AS DATETIME)')}),0)`,
  fromUnixTime: (time) => `${DATETIME.fromUnixTime(time)}+0`,
};

/** An int is too small for those 14 digits. Outside strict mode, it gets its highest value. */
const OVERFLOWED_INT: TimeColumn = {
  ...UNIX_TIME,
  losesPhpTime: true,
  asUnixTime: 'IF(timestamp IN (2147483647,4294967295),NULL,timestamp)',
};

/** Chooses the SQL for a column of this type, on a site of this version. */
export function timeColumnFor(version: 3 | 4, type: string): TimeColumn {
  const dateColumn = type.startsWith('timestamp') ? TIMESTAMP : DATETIME;
  if (version === 4) {
    if (type.startsWith('int')) return OVERFLOWED_INT;
    return isNumberType(type) ? DATETIME_AS_NUMBER : dateColumn;
  }
  if (!isDateType(type)) return UNIX_TIME;
  // A Unix time is not a valid date. Outside strict mode, it is stored as 0000-00-00.
  return { ...dateColumn, losesPhpTime: true, asUnixTime: `NULLIF(${dateColumn.asUnixTime},0)` };
}

export function isDateType(type: string): boolean {
  return /^(timestamp|datetime)/.test(type);
}

export function isNumberType(type: string): boolean {
  return /^(int|bigint|decimal|double)/.test(type);
}

function utcToLocal(utc: string): string {
  return `CONVERT_TZ(${utc},'+00:00',${PHP_ZONE})`;
}

/**
 * A local time in the repeated hour of autumn has two meanings, and the zone's rules give the
 * earlier. So its age is also taken by the local clock, as PHP's garbage collection does, and the
 * later result counts.
 */
function localToUnixTime(local: string): string {
  const byZoneRules = `TIMESTAMPDIFF(SECOND,${EPOCH},CONVERT_TZ(${local},${PHP_ZONE},'+00:00'))`;
  return `GREATEST(${byZoneRules},${byLocalClock(local)})`;
}

/** The Unix time of a local time, if the zone's offset had been the same then as it is now. */
function byLocalClock(local: string): string {
  const age = `TIMESTAMPDIFF(SECOND,${local},${utcToLocal('UTC_TIMESTAMP()')})`;
  return `UNIX_TIMESTAMP()-${age}`;
}

/** The seconds to add to a time of ours to get the column's, given the server's time just now. */
export function clockOffset(column: TimeColumn, serverTime: number): number {
  return column.usesServerClock ? serverClockOffset(serverTime) : 0;
}

/** The column's value for this moment, by the rule of `clockOffset()`. It takes `nowParameters()`. */
export function nowSql(column: TimeColumn): string {
  if (!column.usesServerClock) return '?';
  const clocksAgree = `ABS(UNIX_TIMESTAMP()-?)<=${CLOCK_TOLERANCE}`;
  return column.fromUnixTime(`IF(${clocksAgree},CAST(? AS SIGNED),UNIX_TIMESTAMP())`);
}

export function nowParameters(column: TimeColumn): number[] {
  return column.usesServerClock ? [systemTime(), unixNow()] : [unixNow()];
}

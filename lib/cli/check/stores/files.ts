// Looks for PHP's session files. A file is named <cookie name><ID>, or under sess_match_ip
// <cookie name><MD5 of the address><ID>. Debian's folder cannot be listed, so the search first asks
// for each likely name, and lists a folder only if that finds nothing.
import { createHash } from 'node:crypto';
import { constants, type Stats } from 'node:fs';
import fs from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, isAbsolute, join, resolve } from 'node:path';
import { FilesDriver } from '../../../../drivers/files/driver';
import type { Settings } from '../../../config/settings';
import { hasCode } from '../../../model/errors';
import type { FoundRecord, StoreSearch, Wanted } from './search';

/** Where php.ini keeps sessions on the common systems. */
const PHP_FOLDERS = [
  '/var/lib/php/sessions',
  '/var/lib/php/session',
  '/var/lib/php5/sessions',
  '/var/lib/php5',
  '/tmp',
  '/var/tmp',
];
/** Where CodeIgniter apps keep them, from the app's own folder. */
const APP_FOLDERS = [
  'writable/session',
  'application/sessions',
  'application/cache',
  'ci_sessions',
];
/** The most entries that are read from a folder in search of its subfolders. */
const MAX_ENTRIES = 2000;

const RUN_AS_PHP = "Run the app and this check as PHP's user, and leave the folder as it is.";

/** A name that a session's file may have. */
interface FileName {
  name: string;
  id: string;
  /** The MD5 in the name, or '' if it has none. */
  addressHash: string;
  ip_address?: string;
}

export const filesSearch: StoreSearch = {
  driver: 'files',
  Driver: FilesDriver,
  hasAddressInKey: true,
  canSearch: ({ usesLegacyFormat }) => !usesLegacyFormat,
  meansWrongPlace: (error) => hasCode(error, 'SESSION_FOLDER', 'SESSION_CONFIG'),

  async find(settings, wanted, isConfigured) {
    const configured = isConfigured ? configuredFolder(settings) : undefined;
    const folders = await likelyFolders(configured);
    const names = likelyNames(wanted);
    for (const folder of folders) {
      const records = await recordsIn(folder, names, settings, wanted);
      if (records.length > 0) return records;
    }
    for (const folder of new Set([configured ?? [], PHP_FOLDERS].flat())) {
      const listed = await listNames(folder, wanted).catch(() => []);
      if (listed.length > 0) return recordsIn(folder, listed, settings, wanted);
    }
    return [];
  },

  async adviceIfMissing(settings) {
    const folder = configuredFolder(settings);
    const stats = folder ? await fs.stat(folder).catch(() => undefined) : undefined;
    if (folder && stats && !(await isAllowed(folder, constants.X_OK))) {
      // PHP reaches a folder of root's through its group, so that owner is not the user to name.
      const whoToBe = stats.uid === 0 ? RUN_AS_PHP : await ownerAdvice(stats);
      return `This user may not open ${folder}. ${whoToBe}`;
    }
    const advice =
      "Set sess_save_path to the absolute path of PHP's folder, which is sess_save_path or " +
      "$savePath in the site's config, or session.save_path in php.ini if that is empty. Run " +
      "the check on PHP's machine, as PHP's user, and see that sess_driver is the site's.";
    if (!folder || !stats || (await isAllowed(folder, constants.R_OK))) return advice;
    return (
      `${advice} This folder cannot be listed, so under sess_match_ip the file is found only if ` +
      'PHP sees one of the addresses of this machine: give a URL that passes no outside proxy.'
    );
  },
};

function configuredFolder({ sess_save_path }: Settings): string | undefined {
  // php.ini's notation puts a depth and a mode before the path, as in 0;0600;/var/sessions.
  const path = sess_save_path.split(';').at(-1);
  return path ? resolve(path) : undefined;
}

/** The configured folder, PHP's usual ones, and those near the configured one or near this app. */
async function likelyFolders(configured: string | undefined): Promise<Set<string>> {
  const nearby: string[] = [];
  if (configured) {
    const parent = dirname(configured);
    nearby.push(parent, ...(await subfolders(configured)), ...(await subfolders(parent)));
  }
  const apps = [process.cwd()];
  for (const parent of [dirname(process.cwd()), '/var/www']) {
    apps.push(parent, ...(await subfolders(parent)));
  }
  const inApps = apps.flatMap((app) => APP_FOLDERS.map((folder) => join(app, folder)));
  const all = [configured ?? [], PHP_FOLDERS, tmpdir(), nearby, inApps].flat();
  const exists = await Promise.all(all.map((folder) => isAllowed(folder, constants.X_OK)));
  return new Set(all.filter((_, index) => exists[index]));
}

async function subfolders(parent: string): Promise<string[]> {
  const folders: string[] = [];
  let count = 0;
  try {
    for await (const entry of await fs.opendir(parent)) {
      if (entry.isDirectory()) folders.push(join(parent, entry.name));
      if (++count === MAX_ENTRIES) break;
    }
  } catch {
    // A folder that is missing, or closed to this user, has nothing to search.
  }
  return folders;
}

function likelyNames({ cookieName, ids, addresses }: Wanted): FileName[] {
  return ids.flatMap((id) => [
    { name: cookieName + id, id, addressHash: '' },
    ...addresses.map((ip_address) => {
      const addressHash = createHash('md5').update(ip_address).digest('hex');
      return { name: cookieName + addressHash + id, id, addressHash, ip_address };
    }),
  ]);
}

/** The names in a folder that have a wanted ID after the hash of any address. */
async function listNames(folder: string, { cookieName, ids }: Wanted): Promise<FileName[]> {
  const names: FileName[] = [];
  for await (const { name } of await fs.opendir(folder, { bufferSize: 512 })) {
    if (!name.startsWith(cookieName)) continue;
    const addressHash = name.slice(cookieName.length, cookieName.length + 32);
    const id = name.slice(cookieName.length + 32);
    if (ids.includes(id)) names.push({ name, id, addressHash });
  }
  return names;
}

async function recordsIn(
  folder: string,
  names: FileName[],
  { sess_save_path }: Settings,
  { cookieName }: Wanted,
): Promise<FoundRecord[]> {
  const isConfigured = isAbsolute(sess_save_path) && resolve(sess_save_path) === folder;
  const fix = { setting: 'sess_save_path', value: folder, reason: "PHP's session file is there." };
  const toRecord = async ({
    name,
    id,
    addressHash,
    ip_address,
  }: FileName): Promise<FoundRecord[]> => {
    const path = join(folder, name);
    const stats = await fs.lstat(path).catch(() => undefined);
    if (!stats?.isFile()) return [];
    const isOurs = stats.uid === process.getuid?.();
    const record: FoundRecord = {
      id,
      where: `the folder ${folder}`,
      places: [isConfigured ? [] : [fix]],
      matchesIp: addressHash !== '',
      ip_address,
      isForbidden: !(await isAllowed(path, constants.R_OK | constants.W_OK)),
      ownerAdvice: isOurs ? undefined : await ownerAdvice(stats),
      remove: () => fs.rm(path, { force: true }),
    };
    // With the hash as part of the cookie's name, the store names its files as PHP does.
    if (addressHash && !ip_address) {
      record.storeOverrides = { cookieName: cookieName + addressHash, sess_match_ip: false };
    }
    return [record];
  };
  const records = await Promise.all(names.map(toRecord));
  return records.flat();
}

async function ownerAdvice({ uid }: Stats): Promise<string> {
  const users = await fs.readFile('/etc/passwd', 'utf8').catch(() => '');
  const name = new RegExp(`^([^:\\n]+):[^:]*:${uid}:`, 'm').exec(users)?.[1];
  return (
    `PHP's files belong to ${name ?? `uid ${uid}`}, so run the app and this check as that user: ` +
    `sudo -u ${name ?? `'#${uid}'`} npx ci-session check <url>. Leave the owner and the mode of ` +
    'the folder as they are.'
  );
}

async function isAllowed(path: string, access: number): Promise<boolean> {
  try {
    await fs.access(path, access);
    return true;
  } catch {
    return false;
  }
}

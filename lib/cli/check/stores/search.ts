import type { DriverName } from '../../../config/readers';
import type { DriverClass, Settings } from '../../../config/settings';
import type { Fix } from '../config';

/** The sessions to look for. */
export interface Wanted {
  cookieName: string;
  ids: string[];
  /** CodeIgniter 2's rows with this user agent are wanted too. It finds them when no key fits. */
  userAgent?: string;
  /** The addresses under which PHP may see this machine. */
  addresses: string[];
}

/** A record that a search has found, whether or not the settings lead to it. */
export interface FoundRecord {
  id: string;
  /** Its place, in words that follow "in". They have no password and no ID. */
  where: string;
  /** The sets of fixes that may lead to this place, the smallest first. */
  places: Fix[][];
  /** The format, if only one names its records like this. */
  format?: 'ci3' | 'ci4';
  /** Whether PHP has `sess_match_ip` on, if the record's name shows that. */
  matchesIp?: boolean;
  ip_address?: string;
  /** Settings that make the store reach a record whose name hides an unknown address. */
  storeOverrides?: Partial<Settings>;
  /** Whether this process is not allowed to use the record. */
  isForbidden?: boolean;
  /** What to do, if the record belongs to another user than this process. */
  ownerAdvice?: string;
  remove(): Promise<void>;
}

/** All that the check knows about one kind of store. To add one, list it in index.ts. */
export interface StoreSearch {
  driver: DriverName;
  Driver: DriverClass;
  /** Whether `sess_match_ip` changes a record's name. If not, a trial has to show that setting. */
  hasAddressInKey: boolean;
  /** Whether the settings give a way into this kind of store. No other server is ever contacted. */
  canSearch(settings: Settings, isConfigured: boolean): boolean;
  /** Looks for the records wherever in the store they are likely to be. It changes nothing. */
  find(settings: Settings, wanted: Wanted, isConfigured: boolean): Promise<FoundRecord[]>;
  /** Whether an error of the store says only that the settings name the wrong place in it. */
  meansWrongPlace(error: Error): boolean;
  /** Which settings to correct, and where their values are, when `find()` has found nothing. */
  adviceIfMissing(settings: Settings): string | Promise<string>;
}

import type { Settings } from './config/settings';
import { chooseFormat } from './formats';
import type { Format } from './formats/format';
import { IdChain } from './ids';
import type { Lifecycle } from './lifecycle';
import type { CI_Session } from './session';
import type { SessionStore } from './store/contract';
import { Records } from './store/records';
import { Supervisor } from './store/supervisor';

/** A driver: a subclass of `CookieDriver`, or of `StoreDriver` or one of its subclasses. */
export interface DriverClass {
  new (life: Lifecycle): CI_Session;
  openStore?(settings: Settings): SessionStore;
}

/** What all the requests of one `ciSession()` share. */
export class Runtime {
  readonly settings: Settings;
  readonly Driver: DriverClass;
  readonly format: Format;
  readonly ids: IdChain;
  /** Undefined with the cookie driver. */
  readonly server: { supervisor: Supervisor; records: Records } | undefined;

  constructor(settings: Settings, Driver: DriverClass) {
    const store = Driver.openStore?.(settings);
    const medium = { serverSide: store !== undefined, connectionCharset: store?.connectionCharset };
    const format = chooseFormat(settings, medium);
    const oldestLive = (): number => format.now() - format.clockLag() - settings.sess_expiration;
    this.settings = settings;
    this.Driver = Driver;
    this.format = format;
    this.ids = new IdChain(settings.keys, settings.cookieName);
    this.server = store && {
      supervisor: new Supervisor(store, settings.sess_store_timeout, oldestLive),
      records: new Records(store, settings, format, this.ids),
    };
  }
}

import type { LegacyFormatName, Settings } from '../../config/settings';
import { emptyContents, unixNow } from '../../model/state';
import type { BuiltIns, Contents, SessionState } from '../../model/state';
import { randomId } from '../../model/ids';
import type { SessionRecord } from '../../model/store';
import { isSame, type Json } from '../../model/values';
import type { Format, Medium, OpenedCookie } from '../format';
import { charsetNamed } from '../php/charset';
import { LegacyEnvelope } from './envelope';
import { hideSlashes, ItemCodec, showSlashes } from './items';
import { parseArray, type PhpNode } from '../php/parse';
import { serializeArray, stringNode, toNode } from '../php/serialize';

/** The cookies and rows of CodeIgniter 2, as docs/formats.md describes them. */
export class LegacyFormat implements Format {
  readonly storesGrace = false;
  readonly #envelope: LegacyEnvelope;
  readonly #items: ItemCodec;
  readonly #isGmt: boolean;

  constructor(name: LegacyFormatName, settings: Settings, medium: Medium) {
    const encrypts = settings.sess_encrypt_cookie;
    this.#envelope = new LegacyEnvelope(name, settings.keys, encrypts);
    this.#items = new ItemCodec(charsetNamed(settings.charset), medium, encrypts);
    this.#isGmt = settings.time_reference === 'gmt';
  }

  now(): number {
    return unixNow() - this.clockOffset();
  }

  /** With 'gmt', CodeIgniter reads the UTC time of day as if it were local. */
  clockOffset(): number {
    if (!this.#isGmt) return 0;
    const now = unixNow() * 1000;
    const asLocal = new Date(new Date(now).toISOString().slice(0, -1));
    return (now - asLocal.getTime()) / 1000;
  }

  clockLag(): number {
    return 0;
  }

  newId(old?: string): string {
    return randomId(old);
  }

  /** CodeIgniter starts a session with an empty item named after the column. */
  newContents(): Contents {
    const contents = emptyContents(this.now(), this.#items.encodeValue);
    contents.items.set('user_data', '');
    return contents;
  }

  openCookie(value: string): OpenedCookie | 'malformed' | 'signature' {
    const opened = this.#envelope.open(value);
    if (typeof opened === 'string') return opened;
    const entries = parseArray(opened.text);
    const builtIns = entries && readBuiltIns(entries);
    if (!builtIns) return 'malformed';
    const contents = this.#items.read(opened.isSigned ? entries : [], builtIns.last_activity);
    return {
      builtIns,
      contents,
      text: opened.text,
      holdsItems: hasOwnItems(contents) || undefined,
    };
  }

  /** The agent goes as the bytes of the header, which is what PHP compares it with. */
  packCookie({ builtIns, contents }: SessionState, withContents: boolean): string {
    const entries = Object.entries(builtIns).map(([key, value]): [string, PhpNode] => [
      stringNode(key).text,
      toNode(value as Json, hideSlashes),
    ]);
    const hasItems = withContents || isAsNew(contents);
    return serializeArray(hasItems ? entries.concat(this.#items.write(contents)) : entries);
  }

  sealCookie(text: string): string {
    return this.#envelope.seal(text);
  }

  readRecord({ user_data, ...builtIns }: SessionRecord): SessionState | undefined {
    if (user_data === '') {
      return { builtIns, contents: { ...this.newContents(), created: builtIns.last_activity } };
    }
    const entries = parseArray(user_data);
    return entries && { builtIns, contents: this.#items.read(entries, builtIns.last_activity) };
  }

  writeRecord({ builtIns, contents }: SessionState): SessionRecord {
    const user_data = isAsNew(contents) ? '' : serializeArray(this.#items.write(contents));
    return { ...builtIns, user_data };
  }
}

function hasOwnItems(contents: Contents): boolean {
  return (contents.items.size > 0 || contents.temp !== undefined) && !isAsNew(contents);
}

function isAsNew({ items, temp }: Contents): boolean {
  return items.size === 1 && !temp?.size && isSame(items.get('user_data'), '');
}

function readBuiltIns(entries: [PhpNode, PhpNode][]): BuiltIns | undefined {
  const find = (name: string): PhpNode | undefined =>
    entries.find(([key]) => key.content === name)?.[1];
  const session_id = find('session_id')?.content ?? '';
  const ip_address = find('ip_address')?.content;
  const agent = find('user_agent');
  const time = find('last_activity')?.content ?? '';
  if (!/^[\w-]{16,40}$/.test(session_id) || !/^\d{1,10}$/.test(time)) return undefined;
  if (ip_address === undefined || !agent) return undefined;
  // PHP 5 has false for a missing agent.
  const user_agent = agent.type === 's' ? showSlashes(agent.content) : '';
  return { session_id, ip_address, user_agent, last_activity: Number(time) };
}

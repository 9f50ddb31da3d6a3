/** Text that is safe to put into a page. */
export class Html {
  constructor(readonly text: string) {}
}

/** A template in which every value is escaped, unless it is itself such a template. */
export function html(parts: TemplateStringsArray, ...values: unknown[]): Html {
  return new Html(parts.reduce((text, part, i) => text + escape(values[i - 1]) + part));
}

function escape(value: unknown): string {
  if (value instanceof Html) return value.text;
  if (Array.isArray(value)) return value.map(escape).join('');
  return String(value).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

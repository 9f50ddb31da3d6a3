// The two ways in which CodeIgniter reads what follows the ? of a Redis save path.

export interface Query {
  username: string | undefined;
  password: string | undefined;
  database: number;
  prefix: string | undefined;
}

/**
 * As version 3 does, and version 4 before 4.5. Nothing is decoded, an empty value counts as none,
 * and the first of a repeated name wins.
 */
export function readByPatterns(text: string): Query {
  const valueOf = (name: string, characters = '[^\\s&]'): string | undefined =>
    new RegExp(`${name}=(${characters}+)`).exec(text)?.[1];
  return {
    username: undefined,
    password: valueOf('auth'),
    database: Number(valueOf('database', '\\d') ?? 0),
    prefix: valueOf('prefix'),
  };
}

/**
 * As version 4 does from 4.5 on, with PHP's parse_str(). Values are decoded, an empty prefix is a
 * prefix, and the last of a repeated name wins.
 */
export function readLikeUrl(text: string): Query {
  const values = new URLSearchParams(text);
  const valueOf = (name: string): string | undefined => values.getAll(name).at(-1);
  // As an array, auth is a user name and a password, or a password alone.
  const numbered = [valueOf('auth[0]'), valueOf('auth[1]')].filter((value) => value !== undefined);
  const list = [...numbered, ...values.getAll('auth[]')];
  return {
    username: valueOf('auth[user]') ?? list.at(-2),
    password: valueOf('auth[pass]') ?? list.at(-1) ?? valueOf('auth'),
    database: parseInt(valueOf('database') ?? '', 10) || 0,
    prefix: valueOf('prefix'),
  };
}

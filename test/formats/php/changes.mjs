const line = (name, price) => `(object) ['name' => '${name}', 'price' => ${price}]`;
const loop = (n) => `(function () { $o = (object) ['n' => ${n}]; $o->self = $o; return $o; })()`;

/** What Koa does, the value in PHP before, the change, and the value that PHP must find. */
export const CHANGES = [
  [
    'renames one entry',
    `[42 => ${line('a', '2.0')}, 7 => ${line('b', '2.0')}]`,
    (cart) => (cart[7].name = 'c'),
    `[42 => ${line('a', '2.0')}, 7 => ${line('c', '2.0')}]`,
  ],
  [
    'adds and removes entries',
    "[42 => 1.0, 'x' => INF, 7 => PHP_INT_MAX, 9 => 0]",
    (map) => (delete map[9], (map[3] = 1)),
    "[42 => 1.0, 'x' => INF, 7 => PHP_INT_MAX, 3 => 1]",
  ],
  [
    'shifts a list and changes an entry',
    `[1, ${line('a', '2.0')}, 3.0, Suit::Hearts]`,
    (list) => (list.shift(), list.push('new'), (list[0].name = 'b')),
    `[${line('b', '2.0')}, 3.0, Suit::Hearts, 'new']`,
  ],
  ['changes an object that holds itself', loop(1), (object) => (object.n = 2), loop(2)],
  [
    'sets the same value',
    '[2 => 1.0, 1 => new stdClass]',
    () => {},
    '[2 => 1.0, 1 => new stdClass]',
  ],
];

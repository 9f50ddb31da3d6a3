// For dependency-cruiser. Each of these imports only from those after it, types included.
const ORDER = [
  'lib/testing/',
  'lib/cli/',
  'lib/csrf/',
  'lib/index\\.',
  'lib/site\\.',
  'drivers/',
  'lib/middleware\\.',
  'lib/lock/',
  'lib/moves/',
  'lib/users/',
  'lib/request/',
  'lib/session/',
  'lib/storage/',
  'lib/formats/',
  'lib/http/',
  'lib/config/',
  'lib/model/',
];
const forbid = (name, from, to) => ({ name, severity: 'error', from, to });

module.exports = {
  forbidden: [
    forbid('circle', {}, { circular: true }),
    forbid('outside-the-order', {}, { pathNot: `^(${ORDER.join('|')})` }),
    ...ORDER.slice(1).map((place, i) =>
      forbid(
        'against-the-order',
        { path: `^${place}` },
        { path: `^(${ORDER.slice(0, i + 1).join('|')})` },
      ),
    ),
  ],
  options: { includeOnly: '^(lib|drivers)/', tsPreCompilationDeps: true },
};

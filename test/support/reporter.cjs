// Mocha's spec reporter, with a closing line for CI.
const { Spec } = module.require('mocha').reporters;

const LEFT_OUT = `This was the quick run. It left out every test that needs MariaDB, PostgreSQL, Redis, PHP,
Chromium or nginx. "npm run test:all" runs them too, and "npm test -- FILE" runs all of one file.
`;

module.exports = class extends Spec {
  constructor(runner, options) {
    super(runner, options);
    runner.once('end', () => {
      const { passes, failures, pending } = this.stats;
      if (process.env.TEST_QUICK === 'true') console.log(LEFT_OUT);
      console.log(`${passes} passed, ${failures} failed${pending ? `, ${pending} skipped` : ''}`);
    });
  }
};

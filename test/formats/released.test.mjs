import { expect } from 'chai';
import { clock } from '../support/clock.mjs';
import { fixture } from '../support/site.mjs';
import { forEachDriver, MARIADB, REDIS, SIGNED, sql } from '../support/stores.mjs';

for (const sample of [...fixture('native-v1'), ...fixture('release-1.0')]) {
  const { row, redis } = sample;
  forEachDriver('what a release stored', [row ? MARIADB : redis ? REDIS : SIGNED], (open) => {
    it(`opens whole: ${sample.name}`, async () => {
      const site = await open(sample.settings);
      const { settings, client } = site.storage;
      if (row) await sql('INSERT INTO ?? SET ?', [settings.sess_table_name, row]);
      if (redis)
        await client.set(redis.key.replace('ci_sessions', settings.sess_table_name), redis.value);
      clock.set(sample.written_at + 100);

      for (const cookie of [sample.previous_cookie, sample.cookie].filter(Boolean)) {
        const session = await site.sessions.read({
          headers: { cookie, 'user-agent': sample.user_agent },
        });
        expect(session.all_userdata()).to.deep.equal(sample.all_userdata);
        expect(session.tempdata()).to.deep.equal(sample.tempdata);
      }
    });
  });
}

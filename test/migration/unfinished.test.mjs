// In PHP's formats an ID alone opens a record, even one that a move has only begun to make.
import { expect } from 'chai';
import { describeWith } from '../support/machine.mjs';
import { prepareMove } from '../support/moves.mjs';
import { SHARED } from '../support/shared-stores.mjs';
import { AJAX, gate, onCleanUp, signInTo, startSite } from '../support/site.mjs';
import { FILES, watched } from '../support/stores.mjs';

for (const to of SHARED) {
  describeWith(to.tools, `an unfinished move to ${to.title}`, () => {
    it('signs nobody in under the new ID', async () => {
      const { before, after, newStorage } = await prepareMove(FILES, to);
      const browser = await signInTo(startSite(before), { user: 'ada' });

      // The move stops at its first write to the old store, by when the new one has a record.
      const [arrived, released] = [gate(), gate()];
      const sess_driver = watched(FILES, async (method, call) => {
        if (method === 'replace') {
          arrived.open();
          await released;
        }
        return call();
      });
      const site = await startSite({ ...after, sess_previous: { ...before, sess_driver } });
      onCleanUp(released.open);
      const moving = browser.get('user', { site, ...AJAX });
      await Promise.race([arrived, moving]);
      const [id] = await newStorage.ids();
      expect(await newStorage.data(id)).to.include('"ada"');

      // A site with no sess_previous knows as little of the move as PHP does.
      const unaware = await startSite(after);
      const holder = unaware.browser(`ci_session=${id}`);
      expect(await holder.visit((session) => session.session_id)).to.equal(id);
      expect(await holder.get('user')).to.equal(null);

      released.open();
      expect(await moving).to.equal('ada');
      expect(await holder.get('user')).to.equal('ada');
    });
  });
}

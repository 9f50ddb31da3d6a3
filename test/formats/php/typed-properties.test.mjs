// PHP throws when it unserializes a typed property with a value of another type.
import { expect } from 'chai';
import { sharedIn } from '../../support/shared-stores.mjs';
import { forEachDriver } from '../../support/stores.mjs';
import { startPhp } from '../ci3/php.mjs';

const ON_FILES = [...sharedIn(3), ...sharedIn(4)]
  .filter(({ store }) => store === 'files')
  .map((driver) => ({ ...driver, tools: [...driver.tools, 'php'] }));

const ORDER = `
  enum Status: string { case Open = 'open'; case Paid = 'paid'; }
  class Line { public int $count = 1; public Status $status = Status::Open; }
  class Order {
    public string $note = '';
    public array $history = [Status::Open];
    public array $lines;
    public Status $status = Status::Open;
    public DateTime $due;
    public Line $line;
    private DateTime $placed;
    function __construct() {
      $this->due = $this->placed = new DateTime('@0');
      $this->line = new Line;
      $this->lines = [new Line];
    }
  }
  $_SESSION['order'] = new Order;
  $_SESSION['row'] = (object) ['due' => new DateTime('@0')];`;

forEachDriver("an object with PHP's typed properties", ON_FILES, (open) => {
  async function withOrder() {
    const site = await open();
    const [browser, php] = [site.browser(), startPhp(site.storage.settings)];
    await php.page(browser, ORDER);
    return { site, browser, php };
  }

  it('takes no other kind of value in place of an enum or an object', async () => {
    const { site, browser, php } = await withOrder();
    const read = () => php.page(browser, 'return bin2hex(serialize($_SESSION["order"]))');
    const before = await read();
    const edits = [
      ['status', (s) => (s.order.status = 'secret')],
      ['status', (s) => (s.order.status = 'Status:Paid')],
      ['status', (s) => (s.order.status = null)],
      ['status', (s) => (s.order.lines[0].status = 'secret')],
      ['status', (s) => s.set_userdata('order', { ...s.userdata('order'), status: 1 })],
      ['status', (s) => (s.push ? s.push('order', { status: 1 }) : (s.order.status = 1))],
      ['due', (s) => (s.order.due = new Date())],
      ['due', (s) => s.update_userdata('order', (order) => ({ ...order, due: 'secret' }))],
      ['placed', (s) => (s.order.placed = new Date())],
      ['line', (s) => (s.order.line = [1])],
      ['line', (s) => (s.order.line = { unrelated: 1 })],
    ];
    for (const [property, edit] of edits) {
      expect((await browser.request(edit)).status, String(edit)).to.equal(500);
      expect(site.errors.pop())
        .to.include({ code: 'SESSION_INVALID_ARGUMENT' })
        .and.property('message')
        .to.include(`property "${property}"`)
        .and.not.include('secret');
      expect(await read()).to.equal(before);
    }
  });

  it('takes the edits that cannot break a type', async () => {
    const { browser, php } = await withOrder();
    await browser.visit(({ order, row }) => {
      order.note = 'a';
      order.line.count = 2;
      order.history[0] = 'b';
      row.due = 'c';
    });
    const code = `['order' => $o, 'row' => $row] = $_SESSION;
      return [$o->note, $o->line->count, $o->history[0], $row->due, $o->status->value]`;
    expect(await php.page(browser, code)).to.deep.equal(['a', 2, 'b', 'c', 'open']);
  });

  it('stays readable when PHP changes an enum while Koa edits another property', async () => {
    const { browser, php } = await withOrder();
    const slow = await browser.begin();
    await php.page(browser, '$_SESSION["order"]->status = Status::Paid');
    expect((await slow.finish(({ order }) => (order.note = 'a'))).status).to.equal(200);
    const code = 'return [$_SESSION["order"]->note, $_SESSION["order"]->status->value]';
    expect(await php.page(browser, code)).to.deep.equal(['a', 'open']);
  });
});

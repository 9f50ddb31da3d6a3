// A server process whose route takes the lock, tells its parent, and never returns.
import Koa from 'koa';
import { ciSession } from 'koa-ci-session';

const app = new Koa().use(ciSession(JSON.parse(process.argv[2])));
app.use(() => new Promise(() => process.send('locked')));
const server = app.listen(0, '127.0.0.1', () => process.send(server.address().port));

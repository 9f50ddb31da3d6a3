import { execFileSync } from 'node:child_process';
import type { AddressInfo } from 'node:net';
import { bodyParser } from '@koa/bodyparser';
import Koa from 'koa';
import { ciCsrf } from 'koa-ci-session/csrf';
import { createConnection } from 'mysql2/promise';
import { Client } from 'pg';
import { explainRefusals, noteRejection } from './notices';
import { router } from './routes';
import { sessions } from './sessions';

async function createTable(url: string): Promise<void> {
  const sql = execFileSync(process.execPath, ['dist/lib/cli/main.js', 'schema']).toString();
  if (url.startsWith('postgres')) {
    const client = new Client(url);
    await client.connect();
    await client.query(sql).finally(() => client.end());
  } else {
    const connection = await createConnection(url);
    await connection.query(sql).finally(() => connection.end());
  }
}

async function serve(): Promise<void> {
  const app = new Koa();
  app.on('session:rejected', noteRejection);
  app.use(sessions);
  app.use(explainRefusals);
  app.use(bodyParser());
  app.use(ciCsrf({ csrfProtection: 'session' }));
  app.use(router.routes());

  const { DATABASE_URL, PORT } = process.env;
  if (DATABASE_URL) await createTable(DATABASE_URL);
  const server = app.listen(Number(PORT || 3000), '127.0.0.1', () => {
    const { port } = server.address() as AddressInfo;
    const driver = DATABASE_URL ? 'database' : 'files';
    console.log(`The shop is at http://127.0.0.1:${port}, on the ${driver} driver.`);
  });
  server.on('error', stop);
}

function stop(error: Error): void {
  console.error(`The shop cannot start: ${error.message}\nCheck PORT and DATABASE_URL.`);
  process.exit(1);
}

serve().catch(stop);

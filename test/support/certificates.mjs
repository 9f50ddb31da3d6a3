// Certificates made with openssl for one run of the tests.
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { scratchFolder } from './servers.mjs';

/** The paths of an authority, of a server and a client that it signed, and of another authority. */
export function makeCertificates(serverName = 'localhost') {
  const folder = scratchFolder();
  const make = (name, ...extra) => {
    const [cert, key] = [join(folder, `${name}.pem`), join(folder, `${name}.key`)];
    const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2';
    const output = ['-subj', `/CN=${name}`, '-out', cert, '-keyout', key];
    execFileSync('openssl', [...request.split(' '), ...output, ...extra], { stdio: 'ignore' });
    return { cert, key };
  };
  const authority = make('authority');
  const signed = ['-CA', authority.cert, '-CAkey', authority.key];
  signed.push('-addext', 'basicConstraints=CA:FALSE');
  return {
    ca: authority.cert,
    otherCa: make('other-authority').cert,
    server: make('server', ...signed, '-addext', `subjectAltName=DNS:${serverName}`),
    client: make('client', ...signed),
  };
}

/** Gives the path of a list in which the authority revokes the server's certificate. */
export function revokeServer({ ca, server }) {
  const cwd = dirname(ca);
  writeFileSync(join(cwd, 'index'), '');
  writeFileSync(join(cwd, 'ca.cnf'), '[ca]\ndefault_ca=own\n[own]\ndatabase=index\n');
  const command = 'ca -config ca.cnf -md sha256 -cert authority.pem -keyfile authority.key';
  for (const args of [['-revoke', server.cert], '-gencrl -crldays 2 -out revoked.pem'.split(' ')]) {
    execFileSync('openssl', [...command.split(' '), ...args], { cwd, stdio: 'ignore' });
  }
  return join(cwd, 'revoked.pem');
}

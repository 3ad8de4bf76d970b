import { readFile, writeFile } from 'node:fs/promises';

export interface Access {
  readonly server: string;
  readonly caFile: string;
  readonly token: string;
}

export async function writeKubeconfig(file: string, { server, caFile, token }: Access): Promise<string> {
  const config = {
    apiVersion: 'v1',
    kind: 'Config',
    clusters: [{ name: 'test', cluster: { server, 'certificate-authority-data': await readFile(caFile, 'base64') } }],
    users: [{ name: 'test', user: { token } }],
    contexts: [{ name: 'test', context: { cluster: 'test', user: 'test' } }],
    'current-context': 'test',
  };
  await writeFile(file, JSON.stringify(config), { mode: 0o600 });
  return file;
}

import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { parse } from 'smol-toml';
import { scratchDirectory } from '../support/directory.ts';

export const PROXY = 'http://localhost:7439';
export const THEIRS = 'server = "https://quay.test"\n\n[host."https://mirror.test"]\n  capabilities = ["pull"]\n';

/** A root of `config_path`. A name that ends in a slash is an empty directory. */
export function rootWith(files: Record<string, string | Buffer>) {
  const root = scratchDirectory();
  for (const [name, content] of Object.entries(files)) {
    fs.mkdirSync(name.endsWith('/') ? join(root, name) : dirname(join(root, name)), { recursive: true });
    if (!name.endsWith('/')) fs.writeFileSync(join(root, name), content);
  }
  return root;
}

export function snapshot(root: string) {
  return fs
    .readdirSync(root, { recursive: true })
    .sort()
    .map((name) => {
      const stats = fs.lstatSync(join(root, name));
      return [name, stats.mode, stats.uid, stats.gid, stats.isFile() && fs.readFileSync(join(root, name), 'latin1')];
    });
}

export const settingsIn = (root: string, name: string) =>
  parse(fs.readFileSync(join(root, name, 'hosts.toml'), 'utf8'));
export const hostsIn = (root: string, name: string) => Object.keys(settingsIn(root, name).host);
export const modeOf = (root: string, name: string) => fs.statSync(join(root, name, 'hosts.toml')).mode & 0o777;

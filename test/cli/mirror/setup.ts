import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { stringify } from 'yaml';
import { larder } from '../../support/cli.ts';
import { scratchDirectory } from '../../support/directory.ts';
import { type RegistryOptions, startRegistry, type TestRegistry } from '../../support/registry.ts';

export function fileOf(content: string | Buffer | object, name = 'sync.yaml') {
  const file = join(scratchDirectory(), name);
  writeFileSync(file, typeof content === 'string' || Buffer.isBuffer(content) ? content : stringify(content));
  return file;
}

export function tagsOf(registry: TestRegistry, repository: string) {
  return Object.fromEntries(registry.repositories.get(repository)?.tags ?? []);
}

export function writesTo(registry: TestRegistry) {
  return registry.requests.filter(({ method }) => method !== 'GET' && method !== 'HEAD');
}

/** A source and a target registry, and ways to run steps between them. */
export async function twoRegistries(options: { from?: RegistryOptions; to?: RegistryOptions } = {}) {
  const [from, to] = [await startRegistry(options.from), await startRegistry(options.to)];
  const plain = ['--plain-http', from.host, '--plain-http', to.host];
  /** Copies `app:1`, or all of `app` when the type is `repository`. */
  const step = (keys: Record<string, unknown> = {}) => {
    const tag = keys.type === 'repository' ? '' : ':1';
    return { source: `${from.host}/app${tag}`, target: `${to.host}/app${tag}`, type: 'image', ...keys };
  };
  async function sync(file: object | object[], { verb = 'once', args = [] as string[], env = {} } = {}) {
    const path = fileOf(Array.isArray(file) ? { sync: file } : file);
    const done = await larder(['sync', verb, path, '-o', 'json', ...plain, ...args], { env });
    return { ...done, report: done.stdout ? JSON.parse(done.stdout) : undefined };
  }
  const forget = () => [from, to].map(({ requests }) => requests.splice(0));
  return { from, to, plain, step, sync, forget };
}

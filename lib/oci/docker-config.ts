import { execFile } from 'node:child_process';
import { LRUCache } from 'lru-cache';
import { type Credential, decodeCredential } from './credential.ts';
import type { Environment } from './http/proxy-env.ts';
import { DOCKER_HUB, normalizeRegistry } from './reference.ts';

const HELPER_TIMEOUT_MS = 30_000;
const HELPER_ANSWER_LIFE_MS = 10 * 60_000;

type Fields = Readonly<Record<string, unknown>>;

function fieldsOf(value: unknown): Fields {
  return typeof value === 'object' && value !== null ? (value as Fields) : {};
}

function textOf(value: unknown): string {
  return typeof value === 'string' ? value : '';
}

/** The registry in a key such as `https://index.docker.io/v1/`. */
export function registryOfServer(server: string): string {
  return normalizeRegistry(server.replace(/^https?:\/\//, '').split('/')[0] ?? '');
}

/** The name under which Docker files a registry's credential. */
export function serverOfRegistry(registry: string): string {
  return registry === DOCKER_HUB ? 'https://index.docker.io/v1/' : registry;
}

/** Reads one entry of `auths`. */
function credentialOfEntry(entry: unknown): Credential | undefined {
  const { auth, username, password, identitytoken, registrytoken } = fieldsOf(entry);
  if (textOf(identitytoken)) return { identityToken: textOf(identitytoken) };
  if (textOf(registrytoken)) return { bearerToken: textOf(registrytoken) };
  if (textOf(auth)) return decodeCredential(textOf(auth));
  return textOf(username) ? { username: textOf(username), password: textOf(password) } : undefined;
}

/** The keys of `auths` whose `auth` is there and cannot be decoded. */
export function unreadableCredentials(content: unknown): string[] {
  return Object.entries(fieldsOf(fieldsOf(content).auths))
    .filter(([, entry]) => {
      const auth = textOf(fieldsOf(entry).auth);
      return auth !== '' && !Buffer.from(auth, 'base64').includes(':');
    })
    .map(([server]) => server);
}

/** The credentials in Docker's `config.json`. */
export class DockerConfig {
  readonly #content: Fields;
  readonly #env: Environment | undefined;
  readonly #answers = new LRUCache<string, Promise<Credential | undefined>>({ max: 100, ttl: HELPER_ANSWER_LIFE_MS });

  /** `content` is the parsed file. Credential helpers are run only when an environment for them is given. */
  constructor(content: unknown, env?: Environment) {
    this.#content = fieldsOf(content);
    this.#env = env;
  }

  async credential(registry: string): Promise<Credential | undefined> {
    const helper = textOf(this.#entry('credHelpers', registry) ?? this.#content.credsStore);
    const helped = helper && this.#env ? await this.#ask(helper, registry, this.#env) : undefined;
    return helped ?? credentialOfEntry(this.#entry('auths', registry));
  }

  #entry(section: string, registry: string): unknown {
    const entries = Object.entries(fieldsOf(this.#content[section]));
    const exact = entries.find(([server]) => server === registry);
    return (exact ?? entries.find(([server]) => registryOfServer(server) === registry))?.[1];
  }

  #ask(helper: string, registry: string, env: Environment): Promise<Credential | undefined> {
    const known = this.#answers.get(registry);
    if (known) return known;
    const answer = askHelper(`docker-credential-${helper}`, serverOfRegistry(registry), env);
    this.#answers.set(registry, answer);
    answer.catch(() => this.#answers.delete(registry));
    return answer;
  }
}

/** Runs a Docker credential helper. Undefined means that it has no credential for the server. */
export function askHelper(program: string, server: string, env: Environment): Promise<Credential | undefined> {
  return new Promise((resolve, reject) => {
    const child = execFile(program, ['get'], { env, timeout: HELPER_TIMEOUT_MS }, (error, stdout, stderr) => {
      if (error && /credentials not found/i.test(stdout + stderr)) return resolve(undefined);
      if (error) {
        const cause = error.code === 'ENOENT' ? 'it is not installed' : stderr.trim() || `it exited with ${error.code}`;
        return reject(new Error(`the credential helper ${program} failed for ${server}: ${cause}`));
      }
      try {
        const { Username, Secret } = fieldsOf(JSON.parse(stdout));
        resolve(
          credentialOfEntry(
            Username === '<token>' ? { identitytoken: Secret } : { username: Username, password: Secret },
          ),
        );
      } catch {
        reject(new Error(`the credential helper ${program} did not answer in JSON`));
      }
    });
    // A helper that exits without reading is reported through its exit.
    child.stdin?.on('error', () => undefined).end(server);
  });
}

import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { DistributionStore } from '../../cache/store/distribution.ts';
import { DistributionVolume } from '../../cache/store/distribution-volume.ts';
import { Bucket } from '../../cache/store/storage/bucket.ts';
import type { Storage } from '../../cache/store/storage/storage.ts';
import { type CertificateFiles, makeCertificates } from './certificates.ts';
import { freePort, isListening } from './ports.ts';
import { Daemon, run } from './program.ts';

export interface Credential {
  readonly username: string;
  readonly password: string;
}

export interface DistributionOptions {
  /** Serves HTTPS, with a certificate that the CA in `caFile` has signed. */
  readonly tls?: boolean;
  /** Requires Basic authentication with one of these. */
  readonly credentials?: readonly Credential[];
  /** Top-level keys of Distribution's configuration, which replace the defaults. */
  readonly config?: Record<string, unknown>;
  readonly env?: Record<string, string>;
  /** `docker-registry` is Distribution 2.8. */
  readonly program?: 'registry' | 'docker-registry';
}

/** A real CNCF Distribution on loopback. `await using` or `close()` ends it and removes its files. */
export class Distribution implements AsyncDisposable {
  readonly port: number;
  /** `127.0.0.1:port`, as in an image's name. */
  readonly host: string;
  readonly url: string;
  readonly configFile: string;
  /** The root of its filesystem storage. */
  readonly storage: string;
  /** With `tls`, the CA to trust. */
  readonly caFile: string;
  readonly #directory: string;
  readonly #options: DistributionOptions;
  #daemon?: Daemon;

  static async start(options: DistributionOptions = {}): Promise<Distribution> {
    const directory = await mkdtemp(join(tmpdir(), 'larder-distribution-'));
    const registry = new Distribution(directory, await freePort(), options);
    await mkdir(registry.storage);
    if (options.credentials) await registry.setCredentials(options.credentials);
    const certificates = options.tls ? await makeCertificates(directory) : undefined;
    await writeFile(registry.configFile, JSON.stringify(registry.#config(options, certificates)));
    await registry.start();
    return registry;
  }

  private constructor(directory: string, port: number, options: DistributionOptions) {
    this.#directory = directory;
    this.#options = options;
    this.port = port;
    this.host = `127.0.0.1:${port}`;
    this.url = `${options.tls ? 'https' : 'http'}://${this.host}`;
    this.configFile = join(directory, 'config.yaml');
    this.storage = join(directory, 'storage');
    this.caFile = join(directory, 'ca.crt');
  }

  #config(options: DistributionOptions, tls?: CertificateFiles) {
    return {
      version: '0.1',
      log: { level: 'warn' },
      storage: { filesystem: { rootdirectory: this.storage }, delete: { enabled: true } },
      validation: { disabled: true },
      http: { addr: this.host, secret: 'test', ...(tls && { tls: { certificate: tls.certFile, key: tls.keyFile } }) },
      ...(options.credentials && { auth: { htpasswd: { realm: 'test', path: join(this.#directory, 'htpasswd') } } }),
      ...options.config,
    };
  }

  /** Its output since the last start, with an access line per request. */
  get log(): string {
    return this.#daemon?.log ?? '';
  }

  get pid(): number | undefined {
    return this.#daemon?.pid;
  }

  /** Its volume or bucket, as the cache beside it would open that. */
  async openStorage(abandonedAfterMs?: number): Promise<Storage> {
    const { filesystem } = this.#config(this.#options).storage;
    if (filesystem) return new DistributionVolume(filesystem.rootdirectory);
    return Bucket.of(this.configFile, this.#options.env ?? {}, abandonedAfterMs);
  }

  async openStore({ signer, abandonedAfterMs }: { signer?: string; abandonedAfterMs?: number } = {}) {
    return new DistributionStore({ url: this.url, signer, storage: await this.openStorage(abandonedAfterMs) });
  }

  /** Replaces the accepted credentials, with effect from the next request. */
  async setCredentials(credentials: readonly Credential[]): Promise<void> {
    // Distribution accepts only bcrypt hashes. Node has no bcrypt, so Perl calls the system's crypt(3).
    const bcrypt = (password: string) =>
      run('perl', ['-e', 'print crypt(<STDIN>, q($2b$04$abcdefghijklmnopqrstuu))'], { input: password });
    const lines = credentials.map(async ({ username, password }) => `${username}:${await bcrypt(password)}\n`);
    await writeFile(join(this.#directory, 'htpasswd'), (await Promise.all(lines)).join(''));
  }

  /** Starts the registry again after `stop`, on the same port and storage. */
  async start(): Promise<void> {
    const { program = 'registry', env } = this.#options;
    this.#daemon = new Daemon(program, ['serve', this.configFile], { env });
    await this.#daemon.until(() => isListening(this.port));
  }

  /** Kills the registry, so that connections are refused. */
  async stop(): Promise<void> {
    await this.#daemon?.stop();
  }

  async restart(): Promise<void> {
    await this.stop();
    await this.start();
  }

  /** Pauses the registry. Connections are still accepted, and get no response until `thaw`. */
  freeze(): void {
    this.#daemon?.signal('SIGSTOP');
  }

  thaw(): void {
    this.#daemon?.signal('SIGCONT');
  }

  async close(): Promise<void> {
    await this.stop();
    await rm(this.#directory, { recursive: true, force: true });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

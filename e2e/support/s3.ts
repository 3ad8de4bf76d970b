import { mkdir, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { freePort, isListening } from './ports.ts';
import { Daemon } from './program.ts';

/** A real S3 server (versitygw) on the loopback or another address of this machine, with one empty bucket. */
export class S3Server implements AsyncDisposable {
  readonly url: string;
  /** The bucket's objects, as files. */
  readonly objects: string;
  /** For `storage.s3` of a Distribution, or `registry.persistence.s3` of the chart. */
  readonly parameters: Record<string, string | boolean>;
  readonly #directory: string;
  readonly #daemon: Daemon;

  static async start(address = '127.0.0.1'): Promise<S3Server> {
    const directory = await mkdtemp(join(tmpdir(), 'larder-s3-'));
    await mkdir(join(directory, 'images'));
    const port = await freePort();
    const server = new S3Server(directory, address, port);
    await server.#daemon.until(() => isListening(port, address));
    return server;
  }

  private constructor(directory: string, address: string, port: number) {
    const [accesskey, secretkey] = ['test-access', 'test-secret'];
    this.#directory = directory;
    this.url = `http://${address}:${port}`;
    this.objects = join(directory, 'images');
    this.parameters = {
      bucket: 'images',
      region: 'us-east-1',
      regionendpoint: this.url,
      forcepathstyle: true,
      accesskey,
      secretkey,
    };
    this.#daemon = new Daemon('versitygw', ['--port', `${address}:${port}`, '--quiet', 'posix', directory], {
      env: { ROOT_ACCESS_KEY: accesskey, ROOT_SECRET_KEY: secretkey },
    });
  }

  async close(): Promise<void> {
    await this.#daemon.stop();
    await rm(this.#directory, { recursive: true, force: true });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

import { readFile } from 'node:fs/promises';
import type { Pod } from '../../../lib/kube/resources.ts';
import type { PodOptions, TestNamespace } from './namespace.ts';
import { larderTagFile } from './state.ts';

/** A pod with no rights that makes requests. It runs Larder's image only because that has Node in it. */
export class ClientPod {
  readonly #namespace: TestNamespace;
  readonly #pod: Pod;

  static async start(namespace: TestNamespace, options: PodOptions = {}): Promise<ClientPod> {
    const image = `larder:${await readFile(larderTagFile, 'utf8')}`;
    const container = { command: ['node', '-e', 'setInterval(() => {}, 3600_000)'] };
    return new ClientPod(namespace, await namespace.runPod(image, { ...options, pullPolicy: 'Never', container }));
  }

  private constructor(namespace: TestNamespace, pod: Pod) {
    this.#namespace = namespace;
    this.#pod = pod;
  }

  /** Sends each `METHOD url`, and gives its status, or the error's code if it failed. Certificates are not verified. */
  statuses(...requests: string[]): Promise<(number | string)[]> {
    const script = `
      const results = [];
      for (const [method, url] of input.map((request) => request.split(' '))) {
        const response = fetch(url, { method, body: /^P/.test(method) ? '{}' : undefined });
        results.push(await response.then(({ status }) => status, (error) => error.cause.code));
      }
      return results;`;
    return this.#run(script, requests);
  }

  /**
   * Fetches and verifies URLs that end in their digest, in a loop. Calling the result stops the loop and reports on it.
   */
  async keepPulling(urls: readonly string[]): Promise<() => Promise<{ rounds: number; failures: string[] }>> {
    const script = `
      const [{ existsSync, writeFileSync }, { hash }] = [require('node:fs'), require('node:crypto')];
      const result = { rounds: 0, failures: [] };
      for (; !existsSync('/dev/shm/stop'); result.rounds++) {
        for (const url of input) {
          try {
            const response = await fetch(url);
            const body = Buffer.from(await response.arrayBuffer());
            if (!url.endsWith(hash('sha256', body))) throw new Error(response.status + ' ' + body.subarray(0, 300));
          } catch (error) {
            result.failures.push(url + ': ' + error.message);
          }
        }
        writeFileSync('/dev/shm/begun', '');
        await require('node:timers/promises').setTimeout(200);
      }
      return result;`;
    const pulling = this.#run<{ rounds: number; failures: string[] }>(script, urls);
    const begun = this.#run(
      `while (!require('node:fs').existsSync(input)) await require('node:timers/promises').setTimeout(50);`,
      '/dev/shm/begun',
    );
    await Promise.race([begun, pulling]);
    return () => this.#run(`require('node:fs').writeFileSync(input, '');`, '/dev/shm/stop').then(() => pulling);
  }

  async #run<T>(body: string, input: unknown): Promise<T> {
    const script = `
      process.env.NODE_TLS_REJECT_UNAUTHORIZED = '0';
      (async (input) => {${body}})(JSON.parse(process.argv[1])).then((result) => {
        process.stdout.write(JSON.stringify(result ?? null), () => process.exit());
      });`;
    return JSON.parse(await this.#namespace.exec(this.#pod, 'node', '-e', script, JSON.stringify(input)));
  }
}

import { attempt, run } from '../program.ts';
import type { Backend } from './backend.ts';
import type { RunnableImage } from './images.ts';

/** Runs commands inside a node, and inspects its container runtime. */
export class ClusterNode {
  readonly name: string;
  readonly #inside: [string, ...string[]];

  constructor(backend: Backend, name: string) {
    this.name = name;
    this.#inside = backend.inside(name);
  }

  /** Runs a command as root, among the node's processes, mounts and firewall rules. Gives its stdout. */
  run(command: readonly string[], input?: Uint8Array | string): Promise<string> {
    const [program, ...args] = this.#inside;
    return run(program, [...args, ...command], { input });
  }

  ctr(...args: string[]): Promise<string> {
    return this.run(['ctr', '-n', 'k8s.io', ...args]);
  }

  /** Imports an OCI archive, as `kind load` does. */
  async load(archive: Uint8Array): Promise<void> {
    await this.run(['ctr', '-n', 'k8s.io', 'images', 'import', '-'], archive);
  }

  /** The names in the node's image store, with the digest of each. */
  async images(): Promise<Map<string, string>> {
    const rows = (await this.ctr('images', 'list')).trim().split('\n').slice(1);
    return new Map(rows.map((row) => row.split(/\s+/)).map(([name = '', , digest = '']) => [name, digest]));
  }

  async has({ manifest }: RunnableImage): Promise<boolean> {
    return [...(await this.images()).values()].includes(manifest.digest);
  }

  /** Removes an image under all its names, with its layers, so that the next pod pulls it. End its pods first. */
  async forget({ manifest }: RunnableImage): Promise<void> {
    const names = [...(await this.images())].filter(([, digest]) => digest === manifest.digest).map(([name]) => name);
    if (names.length > 0) await this.ctr('images', 'remove', '--sync', ...names);
  }

  /** Sends a signal to a container, by the `containerID` in its pod's status: SIGKILL, SIGSTOP, SIGCONT. */
  async signal(containerId: string, signal: NodeJS.Signals): Promise<void> {
    await this.ctr('tasks', 'kill', '--signal', signal, containerId.replace('containerd://', ''));
  }

  /** Drops the packets that match, from the node and from its pods, until the result is called. */
  async drop(...match: string[]): Promise<() => Promise<void>> {
    const [program, ...args] = this.#inside;
    const rule = (action: string, chain: string) => [
      'iptables',
      '-w',
      '-t',
      'raw',
      action,
      chain,
      ...match,
      '-j',
      'DROP',
    ];
    const chains = ['OUTPUT', 'PREROUTING'];
    for (const chain of chains) await this.run(rule('-I', chain));
    return async () => {
      // Calling it twice is harmless, so a test can also undo the fault in its clean-up.
      for (const chain of chains) await attempt(program, [...args, ...rule('-D', chain)]);
    };
  }
}

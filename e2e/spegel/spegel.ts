import { join } from 'node:path';
import { parseAllDocuments } from 'yaml';
import { Nodes } from '../../lib/kube/resources.ts';
import type { Backend } from '../support/cluster/backend.ts';
import type { Cluster } from '../support/cluster/cluster.ts';
import { Daemon, toolsDirectory } from '../support/program.ts';
import { waitFor } from '../support/wait.ts';

const PORT = 30020;
const PID_FILE = '/run/spegel.pid';
const BOOTSTRAP = { namespace: 'default', name: 'spegel-bootstrap' };

interface Workload {
  readonly spec?: { template?: { spec: Partial<Record<'initContainers' | 'containers', Container[]>> } };
}

interface Container {
  readonly name: string;
  readonly args: readonly string[];
}

/**
 * The real Spegel, with the arguments that its chart gives each container. In a pod it accepts only its distroless base
 * image, which the tests cannot pull, so it runs as a process on each node and listens on its node port itself. It finds
 * its peers through the cluster's DNS, and contacts nothing else.
 */
export class Spegel {
  readonly #cluster: Cluster;
  readonly #backend: Backend;
  readonly #addresses = new Map<string, string>();
  readonly #registries = new Map<string, Daemon>();
  #containers: readonly Container[] = [];

  constructor(cluster: Cluster, backend: Backend) {
    this.#cluster = cluster;
    this.#backend = backend;
  }

  url(node: string): string {
    return `http://${this.#addresses.get(node)}:${PORT}`;
  }

  async install(values: object): Promise<void> {
    const flags = [`--namespace=${BOOTSTRAP.namespace}`, `--set=service.registry.port=${PORT}`, '--values=-'];
    const chart = join(toolsDirectory, 'spegel-chart');
    const rendered = await this.#cluster.helm(['template', 'spegel', chart, ...flags], JSON.stringify(values));
    this.#containers = parseAllDocuments(rendered).flatMap((document) => {
      const { initContainers = [], containers = [] } = (document.toJS() as Workload | null)?.spec?.template?.spec ?? {};
      return [...initContainers, ...containers];
    });
    for (const { metadata, status } of await this.#cluster.kube.list(Nodes)) {
      this.#addresses.set(metadata.name, status!.addresses!.find(({ type }) => type === 'InternalIP')!.address);
    }
    await this.#cluster.apply(
      { apiVersion: 'v1', kind: 'Service', metadata: BOOTSTRAP, spec: { clusterIP: 'None' } },
      {
        apiVersion: 'discovery.k8s.io/v1',
        kind: 'EndpointSlice',
        metadata: { ...BOOTSTRAP, labels: { 'kubernetes.io/service-name': BOOTSTRAP.name } },
        addressType: 'IPv4',
        ports: [{ port: PORT }],
        endpoints: Array.from(this.#addresses.values(), (address) => ({ addresses: [address] })),
      },
    );
    await this.start();
  }

  /** Does what a new pod does on each node: it writes the hosts files, and then serves. */
  async start(): Promise<void> {
    for (const node of this.#addresses.keys()) {
      await this.configure(node);
      this.#registries.set(node, this.#launch(node, 'registry'));
    }
    for (const [node, registry] of this.#registries) await registry.until(() => this.#answers(node, '/readyz'));
  }

  async configure(node: string): Promise<void> {
    await this.#cluster.node(node).run(this.#command(node, 'configuration'));
  }

  /** Ends the processes, and leaves the hosts files as they are. */
  async stop(): Promise<void> {
    for (const [node, registry] of this.#registries) await this.#end(node, registry);
    this.#registries.clear();
  }

  async uninstall(): Promise<void> {
    await this.stop();
    for (const node of this.#addresses.keys()) {
      const cleanup = this.#launch(node, 'cleanup');
      await cleanup.until(() => cleanup.log.includes('waiting to be shutdown'));
      await this.#end(node, cleanup);
    }
    await this.#cluster.kubectl(['delete', 'service,endpointslice', BOOTSTRAP.name, '--ignore-not-found']);
  }

  /** Waits until a node's Spegel can get a blob, which a peer announces a moment after its pull. */
  async finds(node: string, digest: string): Promise<void> {
    await waitFor(`Spegel on ${node} to find ${digest}`, () =>
      this.#answers(node, `/v2/any/blobs/${digest}?ns=any.test`),
    );
  }

  async #answers(node: string, path: string): Promise<true> {
    await this.#cluster.node(node).run(['busybox', 'wget', '-qO', '/dev/null', this.url(node) + path]);
    return true;
  }

  #command(node: string, container: string): string[] {
    const { args } = this.#containers.find(({ name }) => name === container)!;
    return ['spegel', ...args.map((arg) => arg.replace('$(NODE_IP)', this.#addresses.get(node)!))];
  }

  /** A signal does not pass through the command that enters a node, so the process records its id there. */
  #launch(node: string, container: string): Daemon {
    const [program, ...inside] = this.#backend.inside(node);
    const recordingId = ['sh', '-c', `echo $$ >${PID_FILE}; exec "$@"`, 'sh'];
    return new Daemon(program, [...inside, ...recordingId, ...this.#command(node, container)]);
  }

  async #end(node: string, daemon: Daemon): Promise<void> {
    await this.#cluster.node(node).run(['sh', '-c', `kill $(cat ${PID_FILE}) || true`]);
    await daemon.exited;
  }
}

import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer, type RequestListener } from 'node:http';
import type { AddressInfo, Socket } from 'node:net';
import { join } from 'node:path';
import { KubeClient } from '../../../lib/kube/client.ts';
import { Namespaces, Nodes, ServiceAccounts } from '../../../lib/kube/resources.ts';
import { type Credential, Distribution } from '../distribution.ts';
import { run } from '../program.ts';
import { S3Server } from '../s3.ts';
import { waitFor } from '../wait.ts';
import type { Backend } from './backend.ts';
import { kind } from './kind.ts';
import { Larder } from './larder.ts';
import { TestNamespace, uniqueName } from './namespace.ts';
import { netns } from './netns.ts';
import { ClusterNode } from './node.ts';
import { ClusterServer, relay } from './server.ts';
import { kubeconfig, larderArchive, type NamedHost, serverCertificates, takeHost } from './state.ts';
import { Upstream } from './upstream.ts';

export interface UpstreamOptions {
  /** The registry's host. By default no other test uses it, so that its faults affect this test alone. */
  readonly host?: NamedHost;
  /** With credentials, the registry is private and accepts only these. */
  readonly credentials?: readonly Credential[];
}

let chosenBackend: Promise<string> | undefined;

/** Gives the backend that the `choose-backend` script picks for this machine, or throws what the machine lacks. */
export async function chooseBackend(): Promise<Backend> {
  chosenBackend ??= run(join(import.meta.dirname, 'choose-backend'), []);
  return (await chosenBackend).trim() === 'kind' ? kind : netns;
}

/** The running test cluster, which has `node1` and `node2`. `close` removes what was made through this object. */
export class Cluster implements AsyncDisposable {
  readonly kubeconfig = kubeconfig;
  /** The CA of every `.test` host. */
  readonly caFile = serverCertificates.caFile;
  readonly kube = new KubeClient({ env: {}, kubeconfig });
  readonly larder = new Larder(this);
  readonly #backend: Backend;
  readonly #servers = new Map<string, ClusterServer>();
  readonly #made = new AsyncDisposableStack();

  constructor(backend: Backend) {
    this.#backend = backend;
    this.#made.defer(() => this.kube.close());
  }

  kubectl(args: readonly string[], input?: string): Promise<string> {
    return run('kubectl', args, { input, env: { KUBECONFIG: kubeconfig } });
  }

  helm(args: readonly string[], input?: string): Promise<string> {
    return run('helm', args, { input, env: { KUBECONFIG: kubeconfig } });
  }

  async apply(...objects: object[]): Promise<void> {
    const list = { apiVersion: 'v1', kind: 'List', items: objects };
    await this.kubectl(['apply', '--server-side', '--force-conflicts', '-f', '-'], JSON.stringify(list));
  }

  /** A new namespace that is ready for pods. */
  async namespace(labels?: Record<string, string>): Promise<TestNamespace> {
    const name = uniqueName('test');
    await this.kube.create(Namespaces, { metadata: { name, labels } });
    this.#made.defer(() => this.kube.delete(Namespaces, { name }));
    await waitFor(`namespace ${name}`, () => this.kube.get(ServiceAccounts, { namespace: name, name: 'default' }));
    return new TestNamespace(this, name);
  }

  /** Starts an empty registry. */
  async upstream({ host, credentials }: UpstreamOptions = {}): Promise<Upstream> {
    const direct = await Distribution.start({ credentials });
    const upstream = new Upstream(direct, (handler) => this.#server(handler, host), credentials?.[0]);
    this.#made.defer(() => upstream.close());
    await upstream.start();
    return upstream;
  }

  /** Starts any other HTTPS server, such as a webhook. The API server reaches it by its `address`. */
  async serve(handler: RequestListener): Promise<ClusterServer> {
    const server = this.#server(handler);
    this.#made.defer(() => server.stop());
    await server.start();
    return server;
  }

  /** Starts an S3 server. `s3` is the chart's `registry.persistence.s3` for it, and `server` can cut it off. */
  async objectStore(): Promise<{ s3: object; objects: string; server: ClusterServer }> {
    const store = this.#made.use(await S3Server.start());
    const server = await this.serve((request, response) => relay(request, response, store.url));
    return { s3: { ...store.parameters, regionendpoint: `https://${server.host}` }, objects: store.objects, server };
  }

  /** The environment in which a program on this machine reaches the cluster and, trusting `caFile`, its registries. */
  async outsideEnv(): Promise<Record<string, string>> {
    const proxy = createServer().on('connect', ({ url = '' }, socket: Socket) => {
      const server = this.#servers.get(url.replace(/:443$/, ''));
      socket.on('error', () => {}).write(`HTTP/1.1 ${server ? '200 OK' : '502 Bad Gateway'}\r\n\r\n`);
      if (server) server.accept(socket);
      else socket.end();
    });
    await once(proxy.listen(0, '127.0.0.1'), 'listening');
    this.#made.defer(() => void proxy.close());
    const { port } = proxy.address() as AddressInfo;
    return { KUBECONFIG: kubeconfig, HTTPS_PROXY: `http://127.0.0.1:${port}`, NO_PROXY: '127.0.0.1,localhost' };
  }

  node(name: string): ClusterNode {
    return new ClusterNode(this.#backend, name);
  }

  /** The nodes that take workloads. With `all`, kind's control plane too, where only Larder's proxy runs. */
  async nodes({ all = false } = {}): Promise<ClusterNode[]> {
    const labelSelector = all ? undefined : '!node-role.kubernetes.io/control-plane';
    return (await this.kube.list(Nodes, { labelSelector })).map(({ metadata }) => this.node(metadata.name));
  }

  /**
   * Joins a node that has only pause and, with `preload`, Larder's image. It does not wait for the node's proxy.
   * With `keep`, the node stays when this object is closed.
   */
  async addNode({ preload = true, keep = false } = {}): Promise<ClusterNode> {
    const taken = new Set((await this.nodes()).map(({ name }) => name));
    let number = 1;
    while (taken.has(`node${number}`)) number++;
    const node = this.node(`node${number}`);
    if (!keep) this.#made.defer(() => this.removeNode(node));
    await this.#backend.startNode(node.name);
    // The image comes first, because a kubelet that has found it missing takes 10 s or more to look again.
    if (preload) await node.load(await readFile(larderArchive));
    await this.#backend.joinNode(node.name);
    await this.nodeReady(node.name);
    return node;
  }

  async nodeReady(name: string): Promise<void> {
    await waitFor(`${name} to be ready`, async () => {
      const node = await this.kube.get(Nodes, { name });
      return node?.status?.conditions?.some(({ type, status }) => type === 'Ready' && status === 'True');
    });
  }

  /** Switches a node off, and takes it and its pods out of the cluster. */
  async removeNode({ name }: ClusterNode): Promise<void> {
    if (!(await this.kube.get(Nodes, { name }))) return;
    await this.#backend.removeNode(name);
    await this.kube.delete(Nodes, { name });
    await this.kubectl(['delete', 'pods', '-A', '--force', `--field-selector=spec.nodeName=${name}`]);
  }

  close(): Promise<void> {
    return this.#made.disposeAsync();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #server(handler: RequestListener, host?: NamedHost): ClusterServer {
    const server = new ClusterServer(this.#backend, takeHost(host), handler);
    this.#servers.set(server.host, server);
    return server;
  }
}

import type { Server } from 'node:net';
import type { Host } from './state.ts';

/** The operations that differ between kind and the namespace cluster. Nodes are called `node1`, `node2` and so on. */
export interface Backend {
  /** Starts a control plane, and writes the kubeconfig. No node takes pods yet. */
  up(): Promise<void>;
  /** Removes the cluster. It also works on a cluster that is partly started, or absent. */
  down(): Promise<void>;
  /** Starts a node that has never pulled anything. Its container runtime runs, but it is not in the cluster yet. */
  startNode(name: string): Promise<void>;
  /** Has a started node's kubelet register with the cluster. */
  joinNode(name: string): Promise<void>;
  removeNode(name: string): Promise<void>;
  /** The command line that runs a command as root inside a node, with stdin passed on. */
  inside(node: string): [string, ...string[]];
  /** Opens a listening socket in this process that receives the cluster's connections to port 443 of a host. */
  listen(host: Host): Promise<Server>;
}

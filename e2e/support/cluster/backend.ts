import type { Server } from 'node:net';
import type { Host } from './state.ts';

/** All that differs between kind and the network-namespace cluster. Nodes are called `node1`, `node2` and so on. */
export interface Backend {
  /** Starts a control plane, and writes the kubeconfig. No node takes pods yet. */
  up(): Promise<void>;
  /** Safe to call on half a cluster, or none. */
  down(): Promise<void>;
  /** Starts a node that has never pulled anything, and has it join. */
  addNode(name: string): Promise<void>;
  removeNode(name: string): Promise<void>;
  /** The command line that runs a command as root inside a node, with stdin passed on. */
  inside(node: string): [string, ...string[]];
  /** A socket in this process that takes the cluster's connections to port 443 of a host. */
  listen(host: Host): Promise<Server>;
}

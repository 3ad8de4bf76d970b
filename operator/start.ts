import { randomBytes } from 'node:crypto';
import { hostname } from 'node:os';
import { parseArgs } from 'node:util';
import { Gauge } from '@prometheus-io/client';
import { within } from '../lib/base/deadline.ts';
import { watchConfig } from '../lib/config/live.ts';
import { KubeClient } from '../lib/kube/client.ts';
import { Election } from '../lib/kube/election.ts';
import { EventRecorder } from '../lib/kube/events.ts';
import { createMetrics, serveAdmin } from '../lib/process/admin.ts';
import type { Service } from '../lib/process/lifecycle.ts';
import { metric } from '../lib/process/metrics.ts';
import { Manager } from './manager.ts';
import { ownMetadata } from './runtime/owner.ts';

const OPTIONS = {
  config: { type: 'string' },
  namespace: { type: 'string' },
  release: { type: 'string', default: 'larder' },
  'outside-certificate': { type: 'boolean', default: false },
  'prepull-priority-class': { type: 'string' },
  'store-claim': { type: 'string' },
  'admin-host': { type: 'string' },
  'admin-port': { type: 'string', default: '8080' },
  'cache-port': { type: 'string', default: '7443' },
  kubeconfig: { type: 'string' },
} as const;

/** Runs the operator until it is asked to stop. Rejects when it loses the Lease, so that the process exits. */
export async function startOperator({ args, env, log, signal, onStop }: Service): Promise<void> {
  const { values: flags } = parseArgs({ args, options: OPTIONS });
  const cachePort = parsePort('--cache-port', flags['cache-port']);
  const port = parsePort('--admin-port', flags['admin-port']);
  const config = await watchConfig(flags.config, { log, signal });
  const client = new KubeClient({ env, kubeconfig: flags.kubeconfig });
  onStop(() => client.close());
  const namespace = flags.namespace ?? client.connection.namespace;
  if (!namespace) throw new Error('--namespace is required outside a pod');

  const events = new EventRecorder(client, 'larder-operator', log);
  onStop(() => within(5000, events.flush(), undefined));
  const metrics = createMetrics('operator');
  const leader = new Gauge(metric('larder_operator_leader', metrics));

  const install = { namespace, release: flags.release, outsideCertificate: flags['outside-certificate'], cachePort };
  const environment = {
    ...install,
    storeClaim: flags['store-claim'],
    prePullPriorityClass: flags['prepull-priority-class'],
    client,
    config,
    env,
    events,
    log,
    metrics,
  };
  const manager = new Manager(environment);
  const lease = { namespace, name: `${flags.release}-operator` };
  const election = new Election(client, {
    lease,
    metadata: (deadline) => ownMetadata(environment, lease.name, deadline),
    identity: `${hostname()}_${randomBytes(4).toString('hex')}`,
    log,
  });
  const ready = (): string | undefined => (election.inTouch ? manager.fault : 'the Lease cannot be reached');
  const admin = await serveAdmin({ metrics, ready, port, host: flags['admin-host'] });
  onStop(() => admin.close());

  await election.lead(signal, (term) => {
    leader.set(1);
    return manager.run(term);
  });
}

function parsePort(flag: string, text: string): number {
  if (!/^\d{1,5}$/.test(text) || Number(text) > 65535)
    throw new Error(`${flag}: ${JSON.stringify(text)} is not a port`);
  return Number(text);
}

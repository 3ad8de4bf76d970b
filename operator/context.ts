import type { Registry } from '@prometheus-io/client';
import type { KubeClient } from '../lib/kube/client.ts';
import type { Reconcile } from '../lib/kube/controller.ts';
import type { EventRecorder } from '../lib/kube/events.ts';
import type { Informer, InformerOptions } from '../lib/kube/informer.ts';
import type { KubeObject, Resource } from '../lib/kube/objects.ts';
import type { WorkQueue } from '../lib/kube/queue.ts';
import type { LiveConfig } from '../lib/service/config/live.ts';
import type { Logger } from '../lib/service/log.ts';

/** What the process has, whether it leads or not. */
export interface Environment {
  readonly client: KubeClient;
  readonly config: LiveConfig;
  readonly env: NodeJS.ProcessEnv;
  readonly events: EventRecorder;
  readonly log: Logger;
  readonly metrics: Registry;
  /** Where Larder is installed. */
  readonly namespace: string;
  /** What the names of the chart's objects start with. */
  readonly release: string;
  /** Something else issues the webhook's certificate. */
  readonly outsideCertificate: boolean;
  readonly cachePort: number;
}

/** What a group of controllers is set up with. Its workers start once all of its watches have synced. */
export interface Context extends Environment {
  watch<Kind extends KubeObject, Value = Kind, Index extends string = never>(
    resource: Resource<Kind>,
    options: Omit<InformerOptions<Kind, Value, Index>, 'log'>,
  ): Informer<Kind, Value, Index>;
  /** Adds a controller, and gives the queue that feeds it. `name` labels its logs and metrics. */
  control(name: string, reconcile: Reconcile, workers?: number): WorkQueue;
}

import { setMaxListeners } from 'node:events';
import { Counter, Gauge, Histogram } from '@prometheus-io/client';
import { Variable } from '../lib/base/live.ts';
import { Controller } from '../lib/kube/controller.ts';
import { Informer } from '../lib/kube/informer.ts';
import type { Resource } from '../lib/kube/objects.ts';
import { metric } from '../lib/process/metrics.ts';
import { type Group, groupsFor, shapeOf } from './controllers.ts';
import type { Environment, Watch } from './runtime/environment.ts';
import { OwnObject, type WatchOwnObject } from './runtime/own-object.ts';

interface RunningInformer extends Pick<Informer<never>, 'healthy' | 'whenSynced' | 'run'> {
  readonly resource: Resource;
}

/** Runs the leader's work: sets up each group, starts its watches, and then its controllers. */
export class Manager {
  readonly #environment: Environment;
  readonly #reconciles: Counter<'controller' | 'result'>;
  readonly #seconds: Histogram<'controller'>;
  #informers: RunningInformer[] = [];
  #controllers: Controller[] = [];

  constructor(environment: Environment) {
    this.#environment = environment;
    this.#reconciles = new Counter(metric('larder_operator_reconciles_total', environment.metrics));
    this.#seconds = new Histogram(metric('larder_operator_reconcile_duration_seconds', environment.metrics));
    const depth: Gauge<'controller'> = new Gauge({
      ...metric('larder_operator_queue_depth', environment.metrics),
      collect: () => {
        for (const { name, queue } of this.#controllers) depth.set({ controller: name }, queue.depth);
      },
    });
  }

  /** Names the watches that are not working, if there are any. */
  get fault(): string | undefined {
    const failing = new Set(
      this.#informers.filter((informer) => !informer.healthy).map((informer) => informer.resource.plural),
    );
    return failing.size > 0 ? `not watching ${[...failing].join(', ')}` : undefined;
  }

  /** Resolves when `signal` has aborted and all work has ended. */
  async run(signal: AbortSignal): Promise<void> {
    const { config, log } = this.#environment;
    let term = { config: new Variable(config.current), reshaped: new AbortController() };
    config.onChange((now) => {
      if (shapeOf(now) === shapeOf(term.config.current)) return term.config.set(now);
      log.info('restarting the controllers for the new settings');
      term.reshaped.abort();
    });
    while (!signal.aborted) {
      term = { config: new Variable(config.current), reshaped: new AbortController() };
      await this.#runGroups(
        { ...this.#environment, config: term.config },
        AbortSignal.any([signal, term.reshaped.signal]),
      );
    }
  }

  async #runGroups(environment: Environment, signal: AbortSignal): Promise<void> {
    const { metrics, config } = environment;
    const metricNames = (): string[] => metrics.getMetricsAsArray().map(({ name }) => name);
    const lasting = new Set(metricNames());
    setMaxListeners(0, signal);
    this.#informers = [];
    this.#controllers = [];
    await Promise.all(groupsFor(config.current).map((group) => this.#runGroup(group, environment, signal)));
    for (const name of metricNames()) if (!lasting.has(name)) metrics.removeSingleMetric(name);
  }

  async #runGroup(group: Group, environment: Environment, signal: AbortSignal): Promise<void> {
    const { client, log } = environment;
    const informers: RunningInformer[] = [];
    const watch: Watch = (resource, options) => {
      const informer = new Informer(client, resource, { ...options, log });
      informers.push(informer);
      return informer;
    };
    const ownObject: WatchOwnObject = (resource, suffix) => new OwnObject(environment, watch, resource, suffix);
    const controllers = group(environment, watch, ownObject).map((spec) => {
      const observe = (result: string, seconds: number): void => {
        this.#reconciles.inc({ controller: spec.name, result });
        this.#seconds.observe({ controller: spec.name }, seconds);
      };
      this.#reconciles.inc({ controller: spec.name, result: 'error' }, 0);
      return new Controller({ ...spec, log, observe });
    });
    this.#informers.push(...informers);
    this.#controllers.push(...controllers);

    const watching = informers.map((informer) => informer.run(signal));
    await Promise.all(informers.map((informer) => informer.whenSynced));
    await Promise.all([...watching, ...controllers.map((controller) => controller.run(signal))]);
  }
}

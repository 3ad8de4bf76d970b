import { Counter, Gauge, Histogram, type Registry } from '@prometheus-io/client';
import type { ImageDecision } from './image-decision.ts';

const RESULTS = ['patched', 'unchanged', 'error', 'invalid'] as const;

const BINDING_RESULTS = ['held', 'restored'] as const;

export type BindingResult = (typeof BINDING_RESULTS)[number];
export type RequestResult = (typeof RESULTS)[number];

export class WebhookMetrics {
  readonly #requests: Counter<'result'>;
  readonly #seconds: Histogram;
  readonly #cached: Counter;
  readonly #skipped: Counter<'reason'>;
  readonly #ruled: Counter<'result'>;
  readonly #dryRuns: Counter;
  readonly #bindings: Counter<'result'>;

  /** `isRewriting` is called at each scrape. */
  constructor(registry: Registry, isRewriting: () => boolean) {
    const about = (name: string, help: string): { name: string; help: string; registers: Registry[] } => ({
      name: `larder_webhook_${name}`,
      help,
      registers: [registry],
    });
    this.#requests = new Counter({ ...about('requests_total', 'Admission requests.'), labelNames: ['result'] });
    this.#seconds = new Histogram({
      ...about('request_duration_seconds', 'Time from a request to its response.'),
      buckets: [0.001, 0.005, 0.025, 0.1, 0.5, 2.5],
    });
    this.#cached = new Counter(about('images_cached_total', 'Images sent through the cache.'));
    this.#skipped = new Counter({
      ...about('images_skipped_total', 'Images that were not sent through the cache.'),
      labelNames: ['reason'],
    });
    this.#ruled = new Counter({
      ...about('images_mapped_total', 'Images that a rewrite rule changed, or failed on.'),
      labelNames: ['result'],
    });
    this.#dryRuns = new Counter(about('dry_runs_total', 'Dry runs of a pod that were sent to the API server.'));
    this.#bindings = new Counter({
      ...about('bindings_total', "Bindings that waited until the node's proxy was ready, or whose pod was restored."),
      labelNames: ['result'],
    });
    for (const result of BINDING_RESULTS) this.#bindings.inc({ result }, 0);
    new Gauge({
      ...about('caching', '1 while pods are sent through the cache. 0 when no proxy is ready, or caching is off.'),
      collect() {
        this.set(Number(isRewriting()));
      },
    });
    for (const result of RESULTS) this.#requests.inc({ result }, 0);
    for (const result of ['changed', 'failed']) this.#ruled.inc({ result }, 0);
  }

  countRequest(result: RequestResult, seconds: number): void {
    this.#requests.inc({ result });
    this.#seconds.observe(seconds);
  }

  countDryRun(): void {
    this.#dryRuns.inc();
  }

  countBinding(result: BindingResult): void {
    this.#bindings.inc({ result });
  }

  countImage({ written, mapped, ruleFailure, cached, skip }: ImageDecision): void {
    if (cached) this.#cached.inc();
    if (skip) this.#skipped.inc({ reason: skip.reason });
    if (ruleFailure || written !== mapped) this.#ruled.inc({ result: ruleFailure ? 'failed' : 'changed' });
  }
}

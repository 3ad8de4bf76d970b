import { Counter, Gauge, Histogram, type Registry } from '@prometheus-io/client';
import { metric } from '../lib/process/metrics.ts';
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
    this.#requests = new Counter(metric('larder_webhook_requests_total', registry));
    this.#seconds = new Histogram(metric('larder_webhook_request_duration_seconds', registry));
    this.#cached = new Counter(metric('larder_webhook_images_cached_total', registry));
    this.#skipped = new Counter(metric('larder_webhook_images_skipped_total', registry));
    this.#ruled = new Counter(metric('larder_webhook_images_mapped_total', registry));
    this.#dryRuns = new Counter(metric('larder_webhook_dry_runs_total', registry));
    this.#bindings = new Counter(metric('larder_webhook_bindings_total', registry));
    for (const result of BINDING_RESULTS) this.#bindings.inc({ result }, 0);
    new Gauge({
      ...metric('larder_webhook_caching', registry),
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

/** Every metric of Larder's own. docs/metrics.md is generated from this table. */
import type { Registry } from '@prometheus-io/client';

/** A name that ends in `_total` is a counter's, one with buckets a histogram's, and any other a gauge's. */
export interface Definition {
  readonly help: string;
  readonly labels?: readonly string[];
  readonly buckets?: readonly number[];
}

const REQUESTS = {
  help: 'Requests. `kind` is manifest, blob, tags or referrers. `result` is hit, miss, bypass (straight to upstream), refused (any 4xx, including a challenge for credentials), aborted or error.',
  labels: ['kind', 'result'],
} as const;
const SERVED_BYTES = { help: 'Bytes sent to clients.', labels: ['result'] } as const;
const REQUEST_DURATION = {
  help: 'Time until the last byte of an answer.',
  labels: ['kind'],
  buckets: [0.005, 0.025, 0.1, 0.5, 2, 10, 60, 300],
} as const;

export const METRICS = {
  larder_build_info: { help: 'Always 1. Its labels give the component and the version.', labels: ['part', 'version'] },

  larder_proxy_requests_total: REQUESTS,
  larder_proxy_served_bytes_total: SERVED_BYTES,
  larder_proxy_request_duration_seconds: REQUEST_DURATION,
  larder_proxy_cache_up: { help: '1 while this node can reach a cache.' },
  larder_proxy_hosts_files_skipped: { help: 'In mirror mode, the `hosts.toml` files that the proxy could not change.' },

  larder_cache_requests_total: { ...REQUESTS, help: "Requests, labelled as the proxy's are, but with no bypass." },
  larder_cache_served_bytes_total: SERVED_BYTES,
  larder_cache_request_duration_seconds: REQUEST_DURATION,
  larder_cache_store_used_bytes: { help: 'Bytes of images in the store.' },
  larder_cache_store_max_bytes: { help: 'The cap on the store, or 0 for none.' },
  larder_cache_store_over_cap: { help: '1 while what must be kept is larger than the cap.' },
  larder_cache_store_failing: { help: '1 while the store is unavailable, full or read-only.', labels: ['reason'] },
  larder_cache_outage_pulls_total: {
    help: 'Pulls that the store answered while upstream failed, or no longer had the image.',
  },
  larder_cache_damaged_total: { help: 'Blobs and manifests found lost or corrupt in the store.' },
  larder_cache_records_rebuilt_total: { help: 'Records that were missing, damaged or stale, and were rebuilt.' },
  larder_cache_downloads: { help: 'Downloads under way.' },
  larder_cache_upstream_bytes_total: { help: 'Bytes of blobs fetched from upstream.' },
  larder_cache_upstream_up: {
    help: '0 if the last request met an outage, a TLS failure or a rate limit. Only the 50 latest registries are listed.',
    labels: ['registry'],
  },
  larder_cache_upstream_quota_remaining: { help: 'Pulls left, where a registry says.', labels: ['registry'] },
  larder_cache_collections_total: { help: "This replica's garbage collections.", labels: ['trigger', 'result'] },
  larder_cache_collection_freed_bytes_total: { help: "Bytes that this replica's garbage collections have freed." },
  larder_cache_collection_duration_seconds: { help: "How long this replica's last garbage collection took." },

  larder_webhook_requests_total: {
    help: 'Admission requests, except for bindings: patched, unchanged, error or invalid. After an error the pod is admitted unchanged.',
    labels: ['result'],
  },
  larder_webhook_request_duration_seconds: {
    help: 'Time from a request to its response.',
    buckets: [0.001, 0.005, 0.025, 0.1, 0.5, 2.5],
  },
  larder_webhook_images_cached_total: {
    help: 'Images sent through the cache. Dry runs are left out, and a pod counts again when a later webhook adds an image.',
  },
  larder_webhook_images_skipped_total: { help: 'Images that were not sent through the cache.', labels: ['reason'] },
  larder_webhook_images_mapped_total: { help: 'Images that a rewrite rule changed, or failed on.', labels: ['result'] },
  larder_webhook_dry_runs_total: { help: 'Dry runs of a pod that were sent to the API server.' },
  larder_webhook_bindings_total: {
    help: "Pods that waited for their node's proxy (held), or got their original images back (restored).",
    labels: ['result'],
  },
  larder_webhook_caching: { help: '1 while caching is on in rewrite mode, and a proxy is ready.' },

  larder_operator_leader: { help: '1 on the replica that leads, which alone has the metrics about images.' },
  larder_operator_images: { help: 'CachedImages.', labels: ['phase'] },
  larder_operator_image_warnings: {
    help: 'Images in use or retained, by the reasons of their conditions.',
    labels: ['reason'],
  },
  larder_operator_store_trouble: { help: '1 for what is wrong with the store.', labels: ['reason'] },
  larder_operator_fills_total: { help: 'Finished fills: Stored, or the reason for the failure.', labels: ['result'] },
  larder_operator_checks_total: { help: 'Checks of images upstream.', labels: ['result'] },
  larder_operator_images_expired_total: { help: 'CachedImages deleted because nothing used them.' },
  larder_operator_collections_total: {
    help: 'The garbage collections of all replicas of the cache.',
    labels: ['trigger', 'result'],
  },
  larder_operator_collection_freed_bytes_total: { help: 'Bytes that garbage collections have freed.' },
  larder_operator_collection_duration_seconds: { help: 'How long the last garbage collection took.' },
  larder_operator_rescues_total: {
    help: 'What was done for images that could not be pulled, by the reason of its Event.',
    labels: ['reason'],
  },
  larder_operator_prepulls_total: {
    help: 'Finished pre-pulls: Pulled, or the reason for the failure.',
    labels: ['result'],
  },
  larder_operator_prepulls_pending: { help: 'Pre-pulls that are under way or waiting, one for each image and node.' },
  larder_operator_mirror_nodes: {
    help: 'In mirror mode, nodes by the result of their last canary pull: Active, Inert or Unknown.',
    labels: ['state'],
  },
  larder_operator_certificate_expiry_timestamp_seconds: {
    help: "When the first of the operator's certificates expires.",
  },
  larder_operator_reconciles_total: { help: 'Reconciles: done, conflict or error.', labels: ['controller', 'result'] },
  larder_operator_reconcile_duration_seconds: {
    help: 'How long reconciles took.',
    labels: ['controller'],
    buckets: [0.001, 0.01, 0.1, 1, 10, 100],
  },
  larder_operator_queue_depth: { help: 'Keys that wait for a worker.', labels: ['controller'] },
} as const satisfies Record<string, Definition>;

export type MetricName = keyof typeof METRICS;

type LabelOf<Name extends MetricName> = (typeof METRICS)[Name] extends { labels: readonly (infer Label)[] }
  ? Label
  : never;

interface MetricOptions<Label> {
  readonly name: string;
  readonly help: string;
  readonly labelNames: Label[];
  readonly buckets?: number[];
  readonly registers: Registry[];
}

/** Gives the options for a metric's constructor. */
export function metric<Name extends MetricName>(name: Name, registry: Registry): MetricOptions<LabelOf<Name>> {
  const { help, labels = [], buckets }: Definition = METRICS[name];
  const labelNames = [...labels] as LabelOf<Name>[];
  return { name, help, labelNames, ...(buckets && { buckets: [...buckets] }), registers: [registry] };
}

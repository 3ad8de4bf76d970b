import { Counter, Histogram, type Registry } from '@prometheus-io/client';
import { isDigest } from '../oci/digest.ts';
import { formatReference, formatRepository, withTagOrDigest } from '../oci/reference.ts';
import type { PullReport } from '../oci/server/pull.ts';
import type { Logger } from '../process/log.ts';
import { metric } from '../process/metrics.ts';

/** Turns ended requests into the metrics and log lines that the proxy and the cache share. */
export function pullObserver(part: 'proxy' | 'cache', metrics: Registry, log: Logger): (report: PullReport) => void {
  const requests = new Counter(metric(`larder_${part}_requests_total`, metrics));
  const bytes = new Counter(metric(`larder_${part}_served_bytes_total`, metrics));
  const seconds = new Histogram(metric(`larder_${part}_request_duration_seconds`, metrics));
  for (const result of ['hit', 'miss', 'bypass', 'error']) {
    for (const kind of ['manifest', 'blob']) requests.inc({ kind, result }, 0);
    bytes.inc({ result }, 0);
  }

  return (report) => {
    const { route, status, error } = report;
    const result = outcomeOf(report);
    requests.inc({ kind: route.kind, result });
    bytes.inc({ result }, report.bytes);
    seconds.observe({ kind: route.kind }, report.durationMs / 1000);

    // A pull begins with one request for a tag, or one HEAD of a digest. The requests that follow are detail.
    const begins = route.kind === 'manifest' && (report.method === 'HEAD' || !isDigest(route.tagOrDigest));
    const level = result === 'error' ? 'warn' : begins ? 'info' : 'debug';
    if (!log.isLevelEnabled(level)) return;
    const image = route.tagOrDigest
      ? formatReference(withTagOrDigest(route.name, route.tagOrDigest))
      : formatRepository(route.name);
    log[level]({ image, result, status, ms: Math.round(report.durationMs), error }, begins ? 'pull' : route.kind);
  };
}

function outcomeOf({ status, result = 'miss' }: PullReport): string {
  if (status === 499) return 'aborted';
  if (status >= 500) return 'error';
  return status >= 400 ? 'refused' : result;
}

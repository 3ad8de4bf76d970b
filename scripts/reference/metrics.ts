/** Generates the reference page of the metrics from the table that defines them. */
import { type Definition, METRICS } from '../../lib/process/metrics.ts';
import { code, page, table } from './markdown.ts';

const INTRODUCTION = `# Metrics

Each component serves Node's own metrics and those below. No label names an image. [Monitor](observing.md#metrics) says how to
collect them.`;

const COMPONENTS: Record<string, string> = {
  proxy: 'The proxy',
  cache: 'The cache, and `larder serve`',
  webhook: 'The webhook',
  operator: 'The operator',
};

function rowOf([name, { help, labels = [], buckets }]: [string, Definition]): string[] {
  const type = name.endsWith('_total') ? 'counter' : buckets ? 'histogram' : 'gauge';
  return [code(name), type, labels.map(code).join(', '), help];
}

export function metricsReference(): Record<string, string> {
  const groups = Map.groupBy(Object.entries(METRICS), ([name]) => COMPONENTS[name.split('_')[1] ?? '']);
  const sections = [...groups].flatMap(([title = 'Every component', metrics]) => [
    `## ${title}`,
    table(['Name', 'Type', 'Labels', 'Meaning'], metrics.map(rowOf)),
  ]);
  return { 'docs/metrics.md': page('lib/process/metrics.ts', INTRODUCTION, ...sections) };
}

import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchDirectory } from '../../test/support/directory.ts';
import { render } from '../support/chart.ts';
import { run } from '../support/program.ts';

async function groupsOf({ disabled = [], ...values } = {}) {
  const chart = await render({ ...values, prometheusRule: { create: true, disabled } });
  return chart.find('PrometheusRule', 'alerts').spec.groups;
}

const namesIn = (groups) => groups.flatMap(({ rules }) => rules.map(({ alert }) => alert));
const steady = (value: number) => `${value}x70`;
const storeFailure = (reason: string) => `larder_operator_store_trouble{reason="${reason}"}`;
const warnings = (reason: string) => `larder_operator_image_warnings{reason="${reason}"}`;
const EXPIRY = 'larder_operator_certificate_expiry_timestamp_seconds{pod="leader"}';

/** A sample a minute. The standby operator reports zeros. */
const HEALTHY = {
  'larder_operator_leader{pod="leader"}': steady(1),
  'larder_operator_leader{pod="standby"}': steady(0),
  [EXPIRY]: steady(60 * 86_400),
  [EXPIRY.replace('leader', 'standby')]: steady(0),
  'larder_webhook_caching{pod="a"}': steady(1),
  'larder_proxy_cache_up{pod="a"}': steady(1),
  'larder_proxy_requests_total{result="hit"}': '0+100x70',
  'larder_proxy_requests_total{result="error"}': '0+1x70',
  'larder_cache_upstream_up{registry="a.test"}': steady(1),
  [warnings('TagMoved')]: steady(3),
  [storeFailure('CacheUnreachable')]: steady(0),
};

/** What differs from a healthy install, and every alert that fires after 70 minutes of that. */
const CASES: [string, object, ...string[]][] = [
  ['health', {}],
  [
    'a cache that restarts',
    { [storeFailure('CacheUnreachable')]: '0x67 1 1 1', 'larder_proxy_cache_up{pod="a"}': '1x67 0 0 0' },
  ],
  ['one rescue', { 'larder_operator_rescues_total{reason="ImageRestored"}': '0x60 1x9' }],
  ['no leader', { 'larder_operator_leader{pod="leader"}': steady(0) }, 'LarderOperatorDown'],
  [
    'no operator',
    { 'larder_operator_leader{pod="leader"}': '1 stale', 'larder_operator_leader{pod="standby"}': '0 stale' },
    'LarderOperatorDown',
  ],
  ['an old certificate', { [EXPIRY]: steady(3 * 86_400) }, 'LarderCertificateExpiring'],
  ['no ready proxy', { 'larder_webhook_caching{pod="a"}': steady(0) }, 'LarderNotRewriting'],
  ['no webhook', { 'larder_webhook_caching{pod="a"}': '1 stale' }, 'LarderNotRewriting'],
  ['many rescues', { 'larder_operator_rescues_total{reason="ImageRestored"}': '0+1x70' }, 'LarderPodsRescued'],
  ['an image that is nowhere', { [warnings('NeitherCachedNorUpstream')]: steady(1) }, 'LarderImageAtRisk'],
  ['a stored image that its pods may not pull', { [warnings('NoApprovedCredential')]: steady(1) }, 'LarderImageAtRisk'],
  ['an image deleted upstream', { [warnings('NotFound')]: steady(1) }, 'LarderImageLostUpstream'],
  [
    'no cache',
    { [storeFailure('CacheUnreachable')]: steady(1), 'larder_proxy_cache_up{pod="a"}': steady(0) },
    'LarderStoreDown',
  ],
  ['a full store', { [storeFailure('StoreFull')]: steady(1) }, 'LarderStoreCannotGrow'],
  [
    'a failed collection',
    { 'larder_operator_collections_total{result="failed"}': '0x40 1x29' },
    'LarderCollectionFailed',
  ],
  ['one node cut off', { 'larder_proxy_cache_up{pod="b"}': steady(0) }, 'LarderProxyCutOff'],
  ['an inert node', { 'larder_operator_mirror_nodes{state="Inert"}': steady(1) }, 'LarderMirrorInert'],
  ['failing pulls', { 'larder_proxy_requests_total{result="error"}': '0+20x70' }, 'LarderPullsFailing'],
  ['an outage', { 'larder_cache_upstream_up{registry="a.test"}': steady(0) }, 'LarderUpstreamDown'],
  ['a low quota', { [warnings('QuotaLow')]: steady(2) }, 'LarderQuotaLow'],
];

test('each alert fires for its own fault and for no other', async () => {
  const groups = await groupsOf();
  expect(new Set(CASES.flatMap(([, , ...firing]) => firing))).toEqual(new Set(namesIn(groups)));
  const tests = CASES.map(([name, changes, ...firing]) => ({
    name,
    interval: '1m',
    input_series: Object.entries({ ...HEALTHY, ...changes }).map(([series, values]) => ({
      series: series.replace('{', '{namespace="larder",'),
      values,
    })),
    promql_expr_test: [
      {
        expr: 'count by (alertname) (ALERTS{alertstate="firing"})',
        eval_time: '70m',
        exp_samples: firing.map((alert) => ({ labels: `{alertname="${alert}"}`, value: 1 })),
      },
    ],
  }));
  const cwd = scratchDirectory();
  await writeFile(join(cwd, 'rules.yaml'), JSON.stringify({ groups }));
  await writeFile(join(cwd, 'tests.yaml'), JSON.stringify({ rule_files: ['rules.yaml'], tests }));
  expect(await run('promtool', ['check', 'rules', '--lint-fatal', 'rules.yaml'], { cwd })).toContain('SUCCESS');
  expect(await run('promtool', ['test', 'rules', 'tests.yaml'], { cwd })).toContain('SUCCESS');
});

test('an install gets only the alerts that apply to it', async () => {
  expect(namesIn(await groupsOf({ caching: false }))).toEqual(['LarderOperatorDown', 'LarderCertificateExpiring']);
  const mirrored = namesIn(await groupsOf({ proxy: { mode: 'mirror' }, disabled: ['LarderQuotaLow'] }));
  expect(mirrored).toContain('LarderStoreDown');
  expect(mirrored.filter((name) => /NotRewriting|QuotaLow/.test(name))).toEqual([]);
  await expect(groupsOf({ disabled: ['LarderQuota'] })).rejects.toThrow('no alert is called LarderQuota');
});

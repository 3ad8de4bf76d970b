import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Agent, request } from 'undici';
import { expect, test } from 'vitest';
import { secretPath } from '../../lib/admission/registration.ts';
import { MutatingWebhookConfigurations } from '../../lib/kube/resources.ts';
import { released } from '../../test/compat/released.ts';
import { scratchDirectory } from '../../test/support/directory.ts';
import { serve as serveHttp } from '../../test/support/http.ts';
import { randomImage } from '../../test/support/images.ts';
import { Puller } from '../../test/support/puller.ts';
import { startRegistry } from '../../test/support/registry.ts';
import { makeCertificates } from '../support/certificates.ts';
import { render } from '../support/chart.ts';
import { relay } from '../support/cluster/server.ts';
import { freePort } from '../support/ports.ts';
import { checkout, Daemon, run } from '../support/program.ts';
import { startServe } from '../support/serve.ts';
import { InstalledCache } from './operator/cache.ts';
import { Install, NAMESPACE } from './operator/install.ts';

const GRAFANA_VARIABLES = { $namespace: NAMESPACE, $__rate_interval: '1m', $__range: '1m' };

const REVIEW = {
  apiVersion: 'admission.k8s.io/v1',
  kind: 'AdmissionReview',
  request: {
    uid: 'review',
    operation: 'CREATE',
    namespace: 'default',
    kind: { group: '', version: 'v1', kind: 'Pod' },
    resource: { group: '', version: 'v1', resource: 'pods' },
    object: { metadata: { name: 'pod' }, spec: { containers: [{ name: 'app', image: 'upstream.test/app:1' }] } },
  },
};

test('Prometheus scrapes every component, and has data for every panel and every alert', async () => {
  await using made = new AsyncDisposableStack();
  const directory = scratchDirectory();
  const upstream = await startRegistry();
  upstream.add('app:1', randomImage());
  upstream.inject((_seen, response) => void response.setHeader('ratelimit-remaining', '76;w=21600'));
  const [proxyPort, proxyAdmin, webhookPort, webhookAdmin, prometheusPort] = await Promise.all(
    [1, 2, 3, 4, 5].map(freePort),
  );

  const [install, serve, chart, { caFile, certFile, keyFile }] = await Promise.all([
    Install.start().then((started) => made.use(started)),
    startServe(scratchDirectory(), [`--plain-http=${upstream.host}`, '--max-size=1Gi']).then((started) =>
      made.use(started),
    ),
    render({ prometheusRule: { create: true }, dashboard: { create: true } }),
    makeCertificates(directory, ['127.0.0.1', 'larder-cache']),
  ]);
  await writeFile(join(directory, 'config.yaml'), JSON.stringify({ proxy: { port: proxyPort } }));
  // The proxy speaks only TLS to a cache.
  const tls = { cert: await readFile(certFile, 'utf8'), key: await readFile(keyFile, 'utf8') };
  const front = await serveHttp((asked, response) => relay(asked, response, serve.url), { tls });
  await writeFile(join(directory, 'cache-address'), front.host);
  async function start(part: string, admin: number, ...flags: string[]) {
    const shared = [`--config=${directory}/config.yaml`, '--listen=127.0.0.1', `--admin-port=${admin}`];
    const env = { KUBECONFIG: install.api.kubeconfig };
    const daemon = made.use(new Daemon('node', [join(checkout, part, 'main.ts'), ...shared, ...flags], { env }));
    await daemon.until(async () => (await fetch(`http://127.0.0.1:${admin}/readyz`)).ok);
  }
  const [operator] = await Promise.all([
    install.startOperator(),
    start('proxy', proxyAdmin, `--trust=${directory}`, '--admin-listen=127.0.0.1'),
    start('webhook', webhookAdmin, `--namespace=${NAMESPACE}`, `--tls=${directory}`, `--port=${webhookPort}`),
  ]);
  made.use(await InstalledCache.start(install));

  const targets = [serve.host, ...[operator.port, proxyAdmin, webhookAdmin].map((port) => `127.0.0.1:${port}`)];
  const scrape = {
    job_name: 'larder',
    scrape_interval: '1s',
    static_configs: [{ targets, labels: { namespace: NAMESPACE } }],
  };
  await writeFile(join(directory, 'prometheus.yaml'), JSON.stringify({ scrape_configs: [scrape] }));
  // Debian's build would otherwise share one database among all runs.
  const flags = [
    '--config.file=prometheus.yaml',
    '--storage.tsdb.path=data',
    `--web.listen-address=127.0.0.1:${prometheusPort}`,
  ];
  const prometheus = made.use(new Daemon('prometheus', flags, { cwd: directory }));
  async function ask(query: string): Promise<number[]> {
    const body = new URLSearchParams({ query });
    const { data, error } = await (
      await fetch(`http://127.0.0.1:${prometheusPort}/api/v1/query`, { method: 'POST', body })
    ).json();
    expect(error, query).toBeUndefined();
    return data.result.map(({ value }) => Number(value[1]));
  }
  await prometheus.until(async () => (await ask('larder_build_info')).length === targets.length);

  const { panels } = JSON.parse(chart.find('ConfigMap', 'dashboard').data['larder.json']);
  const queriesOf = (some): string[] =>
    some.flatMap(({ targets }) => targets.map(({ expr }) => expr.replace(/\$\w+/g, (name) => GRAFANA_VARIABLES[name])));
  const rules = chart.find('PrometheusRule', 'alerts').spec.groups.flatMap((group) => group.rules);
  // Each alternative of an alert's selector must be a series that exists.
  const selectors = rules
    .flatMap(({ expr }) => [...expr.matchAll(/(larder_\w+)(?:\{(\w+)=~?"(.*?)"\})?/g)])
    .flatMap(([, name, label, values]) => values?.split('|').map((value) => `${name}{${label}="${value}"}`) ?? name);

  const dispatcher = made.adopt(new Agent({ connect: { ca: await readFile(caFile) } }), (agent) => agent.close());
  const admission = { method: 'POST', headers: { 'content-type': 'application/json' }, body: JSON.stringify(REVIEW) };
  const registration = await install.client.get(MutatingWebhookConfigurations, { name: 'zzz-larder' });
  const path = secretPath(registration!.metadata.uid!, 'caching.larder.dev');
  async function unanswered() {
    await new Puller({ url: `http://127.0.0.1:${proxyPort}` }, upstream, 'app').pull('1');
    await (await request(`https://127.0.0.1:${webhookPort}${path}`, { ...admission, dispatcher })).body.dump();
    const queries = [...queriesOf(panels), ...selectors];
    const answers = await Promise.all(queries.map(ask));
    return queries.filter((_, index) => answers[index].length === 0 || answers[index].some(Number.isNaN));
  }
  await expect.poll(unanswered, { interval: 1000 }).toEqual([]);

  const shown = (title: string) => ask(queriesOf(panels.filter((panel) => panel.title === title))[0]);
  expect(await shown('Pull quota left')).toEqual([76]);
  expect(await shown('Nodes cut off from the cache')).toEqual([0]);
  expect((await shown('Hit rate'))[0]).toBeGreaterThan(0);
  for (const { alert, expr } of rules.filter(({ alert }) => /Down|Expiring|AtRisk/.test(alert)))
    await expect.poll(() => ask(expr), { message: alert }).toEqual([]);

  const served = new Set<string>();
  for (const target of targets) {
    const own = (await (await fetch(`http://${target}/metrics`)).text()).match(/^(# \w+ )?larder_.*\n/gm)!;
    await run('promtool', ['check', 'metrics'], { input: own.join('') });
    for (const [, name] of own.join('').matchAll(/^# TYPE (\w+)/gm)) served.add(name);
  }
  // Only a proxy in mirror mode has this one.
  expect(released('metric').filter((name) => !served.has(name))).toEqual(['larder_proxy_hosts_files_skipped']);
});

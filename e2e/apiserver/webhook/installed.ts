import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import type { RequestListener } from 'node:http';
import { createServer } from 'node:https';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { secretPath } from '../../../lib/admission/registration.ts';
import { CACHE_SERVER_NAME } from '../../../lib/control/replicas.ts';
import { matchingCredentials, readKeyring } from '../../../lib/credentials/keyring.ts';
import { KubeClient } from '../../../lib/kube/client.ts';
import { tolerating } from '../../../lib/kube/errors.ts';
import { formatTime } from '../../../lib/kube/objects.ts';
import {
  ConfigMaps,
  MutatingWebhookConfigurations,
  Namespaces,
  Nodes,
  Pods,
  Secrets,
} from '../../../lib/kube/resources.ts';
import { parseBasicAuthorization } from '../../../lib/oci/credential.ts';
import { parseReference } from '../../../lib/oci/reference.ts';
import { listen } from '../../../lib/process/listen.ts';
import { issueCa, issueServer } from '../../../operator/certificates/x509.ts';
import { podOf } from '../../../test/webhook/reviews.ts';
import { imagePolicy } from '../../support/admission.ts';
import { ApiServer } from '../../support/apiserver.ts';
import { makeCertificates } from '../../support/certificates.ts';
import { render } from '../../support/chart.ts';
import { freePort } from '../../support/ports.ts';
import { checkout, Daemon } from '../../support/program.ts';
import { waitFor } from '../../support/wait.ts';

export const OWN = 'larder-system';

export const imageOf = (pod) => pod.spec.containers[0].image;
export const skipOf = (pod) => JSON.parse(pod.metadata.annotations?.['larder.dev/skipped'] ?? '{}').app;
export const withCredential = { spec: { imagePullSecrets: [{ name: 'login' }] } };

const EXEMPT = { namespace: OWN, name: 'larder-exempt' };
const REGISTRATION = { name: 'zzz-larder' };

/**
 * The real webhook process on a real API server, with the chart's rights, policy, configuration and registration.
 * There is no operator, and the cache is a script. The node `settled` has a ready proxy.
 */
export class InstalledWebhook implements AsyncDisposable {
  api!: ApiServer;
  kube!: KubeClient;
  address!: { port: number; ca: string };
  /** The registration's UID. */
  secret = '';
  /** The cache's response to a path and a user. Undefined never answers. */
  cacheStatus: (path: string, user: string | undefined) => number | undefined = () => 200;
  readonly #made = new AsyncDisposableStack();
  #registration: any;
  #tenant!: KubeClient;
  #tenantConfig = '';
  #count = 0;
  #directory = '';
  #adminPort = 0;
  #cachePort = 0;
  #process: Daemon | undefined;

  static async start(): Promise<InstalledWebhook> {
    const webhook = new InstalledWebhook();
    try {
      await webhook.#install();
      return webhook;
    } catch (error) {
      await webhook[Symbol.asyncDispose]();
      throw error;
    }
  }

  async restart(): Promise<void> {
    await this.#process?.stop('SIGKILL');
    const args = [
      join(checkout, 'webhook/main.ts'),
      `--namespace=${OWN}`,
      `--config=${join(this.#directory, 'config.yaml')}`,
      `--tls=${this.#directory}`,
      '--listen=127.0.0.1',
      `--cache-port=${this.#cachePort}`,
      `--port=${this.address.port}`,
      `--admin-port=${this.#adminPort}`,
    ];
    const env = { KUBECONFIG: await this.api.kubeconfigFor(OWN, 'larder-webhook') };
    this.#process = this.#made.use(new Daemon('node', args, { env }));
    await this.#process.until(async () => (await fetch(`http://127.0.0.1:${this.#adminPort}/readyz`)).ok);
  }

  /** Makes a node and its proxy if need be, and sets whether that is ready. Resolves to the time of the change. */
  async setProxy(nodeName: string, ready: boolean): Promise<number> {
    await tolerating([409], this.kube.create(Nodes, { metadata: { name: nodeName } }));
    return this.#setPod('proxy', nodeName, ready);
  }

  /** A namespace with the pull secret `login`. An administrator makes its pods, or a tenant who may only write pods. */
  async newNamespace(labels = {}) {
    const { kube } = this;
    const namespace = `test-${this.#count++}`;
    await kube.create(Namespaces, { metadata: { name: namespace, labels } });
    const auths = {
      '*.reg.io': { username: 'glob', password: 'p' },
      'eu.reg.io': { username: 'exact', password: 'p' },
    };
    await kube.create(Secrets, {
      metadata: { namespace, name: 'login' },
      type: 'kubernetes.io/dockerconfigjson',
      stringData: { '.dockerconfigjson': JSON.stringify({ auths }) },
    });
    const derived = () => kube.get(Secrets, { namespace, name: 'larder-login' });
    const createWith =
      (client: KubeClient) =>
      (image, { metadata, ...more } = {}) =>
        client.create(
          Pods,
          podOf(image, { metadata: { namespace, name: `pod-${this.#count++}`, ...metadata }, ...more }),
        );
    return {
      namespace,
      derived,
      create: createWith(kube),
      createAsTenant: createWith(this.#tenant),
      tenant: (args: string[]) => this.api.kubectl([`--kubeconfig=${this.#tenantConfig}`, '-n', namespace, ...args]),
      usersFor: async (pod) =>
        matchingCredentials(readKeyring(await derived()), parseReference(imageOf(pod))).map(({ username }) => username),
    };
  }

  /** A namespace under a policy that is already in force, which `refused` shows. */
  async underPolicy(allowed: string, refused: string) {
    const scene = await this.newNamespace();
    await this.api.apply(...imagePolicy(scene.namespace, allowed));
    const optedOut = { metadata: { labels: { 'larder.dev/caching': 'ignore' } } };
    await waitFor('the policy', () =>
      scene.create(refused, optedOut).then(
        () => false,
        () => true,
      ),
    );
    return scene;
  }

  async exempt(data: object): Promise<void> {
    await this.kube.patch(ConfigMaps, EXEMPT, { type: 'merge', body: { data } });
  }

  async exemptions(): Promise<string> {
    return JSON.stringify((await this.kube.get(ConfigMaps, EXEMPT)).data ?? {});
  }

  /** Where the API server posts the reviews of one of the registration's webhooks. */
  asApiServer(webhook: string) {
    return { ...this.address, path: secretPath(this.secret, webhook) };
  }

  /** Makes the calls fail of the registration's webhooks whose names match, which must include that for caching. */
  async cutOff(names: RegExp): Promise<AsyncDisposable> {
    await this.#register(names);
    return { [Symbol.asyncDispose]: () => this.#register() };
  }

  async metric(name: string): Promise<number> {
    const text = await (await fetch(`http://127.0.0.1:${this.#adminPort}/metrics`)).text();
    return Number(
      text
        .split('\n')
        .find((line) => line.startsWith(`${name} `))
        ?.split(' ')[1],
    );
  }

  /** Starts another webhook's server, and gives its `clientConfig`. */
  async serve(handler: RequestListener): Promise<{ url: string; caBundle: string }> {
    const [cert, key] = await Promise.all(['tls.crt', 'tls.key'].map((file) => readFile(join(this.#directory, file))));
    return { url: `https://127.0.0.1:${await this.#listen({ cert, key }, handler)}/`, caBundle: btoa(this.address.ca) };
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#made.disposeAsync();
  }

  async #install(): Promise<void> {
    const directory = (this.#directory = await mkdtemp(join(tmpdir(), 'larder-webhook-')));
    this.#made.defer(() => rm(directory, { recursive: true }));
    const api = (this.api = this.#made.use(await ApiServer.start()));
    const kube = (this.kube = new KubeClient({ env: {}, kubeconfig: api.kubeconfig }));
    this.#made.defer(() => kube.close());

    const { objects, find } = await render({ config: { webhook: { waitForProxy: '10s' } } });
    await kube.create(Namespaces, { metadata: { name: OWN } });
    await api.apply(...objects.filter(({ kind }) => /^(ServiceAccount|(Cluster)?Role|Validating)/.test(kind)));
    await kube.create(ConfigMaps, { metadata: EXEMPT });
    await this.#startCache();
    await this.setProxy('settled', true);
    await writeFile(join(directory, 'config.yaml'), find('ConfigMap', 'config').data['config.yaml']);
    this.address = { port: await freePort(), ca: await readFile((await makeCertificates(directory)).caFile, 'utf8') };
    this.#adminPort = await freePort();
    await this.restart();

    this.#registration = find('MutatingWebhookConfiguration', 'webhook');
    this.secret = (await kube.create(MutatingWebhookConfigurations, { metadata: REGISTRATION })).metadata.uid!;
    await this.#register();

    const rules = [{ apiGroups: [''], resources: ['pods', 'pods/ephemeralcontainers'], verbs: ['*'] }];
    const rbac = { apiVersion: 'rbac.authorization.k8s.io/v1', metadata: { name: 'tenant' } };
    const account = { namespace: 'default', name: 'tenant' };
    await api.apply(
      { apiVersion: 'v1', kind: 'ServiceAccount', metadata: account },
      { ...rbac, kind: 'ClusterRole', rules },
      {
        ...rbac,
        kind: 'ClusterRoleBinding',
        roleRef: { apiGroup: 'rbac.authorization.k8s.io', kind: 'ClusterRole', name: 'tenant' },
        subjects: [{ kind: 'ServiceAccount', ...account }],
      },
    );
    this.#tenantConfig = await api.kubeconfigFor(account.namespace, account.name);
    this.#tenant = new KubeClient({ env: {}, kubeconfig: this.#tenantConfig });
    this.#made.defer(() => this.#tenant.close());
  }

  /** Registers the process with the paths that the operator would write, and waits until that is in force. */
  async #register(lost?: RegExp): Promise<void> {
    const webhooks = this.#registration.webhooks.map((each) => {
      const path = each.clientConfig.service.path ?? secretPath(this.secret, each.name);
      const url = `https://127.0.0.1:${this.address.port}${lost?.test(each.name) ? '/lost' : ''}${path}`;
      return { ...each, clientConfig: { url, caBundle: btoa(this.address.ca) } };
    });
    await this.kube.patch(MutatingWebhookConfigurations, REGISTRATION, { type: 'merge', body: { webhooks } });
    const dryRun = ['run', 'probe', '-n', 'default', '--image=a.io/b', '--dry-run=server', '-o', 'json'];
    const isRewritten = async () => (await this.api.kubectl(dryRun)).includes('localhost:7439');
    await waitFor('the registration to take effect', async () => (await isRewritten()) === !lost);
  }

  async #setPod(component: string, nodeName: string, ready: boolean): Promise<number> {
    const labels = { 'app.kubernetes.io/name': 'larder', 'app.kubernetes.io/component': component };
    const metadata = { namespace: OWN, name: `${component}-${nodeName}`, labels };
    await tolerating([409], this.kube.create(Pods, podOf('larder', { metadata, spec: { nodeName } })));
    const lastTransitionTime = formatTime(Date.now());
    const conditions = [{ type: 'Ready', status: ready ? 'True' : 'False', lastTransitionTime }];
    const body = { status: { podIP: '127.0.0.1', conditions } };
    await this.kube.patch(Pods, metadata, { type: 'merge', subresource: 'status', body });
    return Date.parse(lastTransitionTime);
  }

  async #startCache(): Promise<void> {
    const ca = await issueCa(Date.now());
    const { certificate, key } = await issueServer(ca, [CACHE_SERVER_NAME], Date.now());
    this.#cachePort = await this.#listen({ cert: String(certificate), key }, ({ url = '', headers }, response) => {
      const status = this.cacheStatus(url, parseBasicAuthorization(headers.authorization)?.username);
      if (status)
        response
          .writeHead(status, {
            'www-authenticate': 'Basic realm="larder"',
            'docker-content-digest': `sha256:${'c'.repeat(64)}`,
          })
          .end();
    });
    const data = { 'ca.crt': String(ca.certificate) };
    await this.kube.create(ConfigMaps, { metadata: { namespace: OWN, name: 'larder-trust' }, data });
    await this.#setPod('cache', 'settled', true);
  }

  async #listen(tls: object, handler: RequestListener): Promise<number> {
    const listener = await listen(createServer(tls, handler), { host: '127.0.0.1', port: 0 });
    this.#made.defer(() => listener.close());
    return listener.port;
  }
}

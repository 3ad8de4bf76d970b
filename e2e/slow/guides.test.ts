/** The commands of the guides that need no cluster, against a Distribution that stands for every registry. */

import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { parse } from 'yaml';
import { saveImage } from '../../scripts/image/assemble.ts';
import { scratchDirectory } from '../../test/support/directory.ts';
import { blockOf, commandsOf } from '../../test/support/manual.ts';
import { ApiServer } from '../support/apiserver.ts';
import { runnableImage } from '../support/cluster/images.ts';
import { Distribution } from '../support/distribution.ts';
import { freePort, isListening } from '../support/ports.ts';
import { Reader } from '../support/reader.ts';

const pod = (image: string) =>
  `apiVersion: v1\nkind: Pod\nmetadata: {name: app}\nspec:\n  containers:\n    - {name: app, image: "${image}"}\n`;

/** Gives a reader with `larder` on the path, and a registry that has one image under each of these names. */
async function setUp(paths: string[], more: Record<string, string> = {}) {
  const [registry, image] = await Promise.all([Distribution.start({ tls: true }), runnableImage()]);
  onTestFinished(() => registry.close());
  const { host, caFile } = registry;
  const cwd = scratchDirectory();
  const hosts = ['registry.example.com', 'registry.example', 'registry.k8s.io', 'ghcr.io', 'quay.io', 'localhost:5000'];
  const names = {
    ...Object.fromEntries(hosts.map((name) => [name, host])),
    ...Object.fromEntries(['nginx:1.27', 'redis:7', 'alpine:3'].map((name) => [` ${name}`, ` ${host}/hub/${name}`])),
    ...more,
  };
  // Nothing listens at the proxy's port, so no request can leave the loopback.
  const proxy = { HTTPS_PROXY: `http://127.0.0.1:${await freePort()}`, NO_PROXY: '127.0.0.1' };
  const user = new Reader(cwd, names, {
    ...proxy,
    HOME: cwd,
    SSL_CERT_FILE: caFile,
    LARDER_HELM_LOG: join(cwd, 'log'),
  });
  user.profile = 'export PATH=$PWD/bin:$PATH';
  await saveImage(image, 'seed.test/seed:1', join(cwd, 'seed.tar'));
  await user.run(...paths.map((path) => `larder import seed.tar ${host}/${path}`));
  user.save('app.yaml', pod('quay.io/team/app:1'));
  user.save('chart/Chart.yaml', '{apiVersion: v2, name: app, version: 1.0.0}');
  user.save('chart/templates/pod.yaml', pod('quay.io/team/app:1'));
  const expectCopied = async (...copies: string[]) => {
    for (const path of copies)
      expect(await user.run(`larder inspect ${host}/${path}`)).toContain(image.manifest.digest);
  };
  return { user, host, digest: image.manifest.digest, expectCopied };
}

const STEP = 'sync: [{source: quay.io/team/app, target: registry.example.com/copy, type: repository}]';

test('copy images', async () => {
  const { user, host, expectCopied } = await setUp(['hub/nginx:1.27', 'hub/redis:7', 'pause:3.10', 'team/app:1'], {
    'example.com/app:1': 'seed.test/seed:1',
  });
  user.save('sync.yaml', STEP);
  expect(await user.run(commandsOf('mirroring.md'))).toContain('3.10');
  await user.run(
    'larder copy ocifile://seed.tar ocidir://images:seed.test/seed:1',
    commandsOf('mirroring.md#oci-layouts'),
  );
  await user.run(commandsOf('mirroring.md#archives'));
  await expectCopied('nginx:1.27', 'copy:1', 'copies/hub/redis:7');
  expect(await user.run(`larder tags ${host}/app`)).not.toBe('');
});

test('rewrite image names', async () => {
  const { user, host, digest } = await setUp(['team/app:1'], {
    'docker.io': 'hub.test',
    'harbor.example.com': 'harbor.test',
    '*.example.com': '*.example.test',
  });
  user.save('config.yaml', blockOf('yaml', 'rewriting.md'));
  user.save('app.yaml', pod('docker.io/bitnami/redis:7'));
  expect(await user.run(commandsOf('rewriting.md'))).toContain('harbor.test/bitnami/redis:7');
  expect(await user.run(commandsOf('rewriting.md#with-helm'))).toContain(`${host}/team/app:1@${digest}`);
  expect(await user.run(commandsOf('rewriting.md#larder-images'))).toContain(`sourceImage: ${host}/team/app:1`);

  user.save(
    'cert-manager.yaml',
    pod('quay.io/team/app:1').replace('name: app, ', 'name: app, args: ["--solver=solver.test/solver:1"], '),
  );
  expect((await user.attempt(commandsOf('rewriting.md#embedded-images'))).stderr).toContain('looks like an image');

  user.save('values.yaml', 'mapping: [{pattern: "hub.test/(.*)", replacement: "harbor.test/hub/$1"}]');
  expect(await user.run(commandsOf('from/image-mapper.md'))).toContain('harbor.test/hub/bitnami/redis:7');
});

test('run the cache without a cluster', async () => {
  const port = await freePort();
  const { user, host, digest } = await setUp(['team/app:1'], { '/var/cache/larder': 'store' });
  const [serve, pull] = commandsOf('serve.md').split('\n');
  // A registry on the loopback must be named.
  user.save('loopback.yaml', `upstreams: {registries: [{host: "${host}"}]}`);
  await using cache = user.start(`${serve} --listen=127.0.0.1:${port} --config=loopback.yaml`);
  await cache.until(() => isListening(port));
  await user.run(pull.replace('7439/ghcr.io', `${port}/${host.replace(':', '_')}`));
  expect(await user.run('larder inspect ocidir://app')).toContain(digest);
});

test('from regsync, dregsy and both image-syncers', async () => {
  const { user, expectCopied } = await setUp(['team/app:1']);
  user.save('regsync.yaml', STEP);
  await user.run(commandsOf('from/regsync.md'));

  const task = 'source: {registry: "quay.io"}, target: {registry: "quay.io"}, mappings: [{from: team/app, to: dregsy}]';
  user.save('config.yaml', `relay: skopeo\ntasks: [{name: team-a, ${task}}]`);
  expect(await user.run(commandsOf('from/dregsy.md'))).toContain('sync:');

  user.save('images.yaml', '"quay.io/team/app:1": "registry.example.com/aliyun"');
  user.save('auth.yaml', '"registry.example.com": {username: user, password: secret}');
  expect(await user.run(commandsOf('from/image-syncer.md'))).toContain('sync:');

  user.save('external-images.yaml', 'images: [{source: "quay.io/team/app:1"}]');
  user.save('key.json', '{}');
  expect(await user.run(`${commandsOf('from/kyma-image-syncer.md')} 2>&1`)).toContain('/external/');
  await expectCopied('copy:1', 'dregsy:1', 'aliyun:1');
});

test('from reimage and regctl', async () => {
  const { user, host, expectCopied } = await setUp(['team/app:1', 'hub/alpine:3'], {
    '--tls disabled': '--tls insecure',
  });
  expect(await user.run(commandsOf('from/reimage.md'))).toContain(`${host}/imported/`);
  await user.run(commandsOf('from/regctl.md'));
  await expectCopied('alpine:3');
  expect(await user.run(`larder as regctl image inspect ${host}/alpine:stamped`)).toContain('"team": "web"');
});

test('the admission policies judge an image alike under both of its names', async () => {
  await using api = await ApiServer.start();
  // These are dry runs on an API server with no nodes, so no image is pulled.
  const admits = (image: string) =>
    Promise.all(
      [image, `localhost:7439/${image}`].map((name) =>
        api.kubectl(['run', 'trial', `--image=${name}`, '--dry-run=server']).then(
          () => true,
          () => false,
        ),
      ),
    );
  await api.kubectl(['apply', '-f', '-'], blockOf('yaml', 'admission-policies.md#refuse-an-image'));
  await expect.poll(() => admits('ghcr.io/acme/app:1.4')).toEqual([false, false]);
  expect(await admits('ghcr.io/acme/app:1.3')).toEqual([true, true]);

  // Kyverno is not here, and its policy has the fields of Kubernetes's own.
  const {
    metadata,
    spec: { validationActions, ...spec },
  } = parse(blockOf('yaml', 'admission-policies.md'));
  const common = { apiVersion: 'admissionregistration.k8s.io/v1', metadata };
  await api.apply(
    { ...common, kind: 'ValidatingAdmissionPolicy', spec },
    { ...common, kind: 'ValidatingAdmissionPolicyBinding', spec: { policyName: metadata.name, validationActions } },
  );
  await expect.poll(() => admits('ghcr.io/acme/app:1.3')).toEqual([false, false]);
  expect(await admits('registry.example.com/app:1')).toEqual([true, true]);
});

import { expect, test } from 'vitest';
import { RegistryClient } from '../../../lib/oci/client.ts';
import { SyncInput } from '../../../mirror/formats/format.ts';
import { readConfig } from '../../../mirror/formats/rancher/config.ts';
import { Sources } from '../../../mirror/update/sources.ts';
import { findProblems } from '../../../mirror/update/validate.ts';
import { randomImage } from '../../support/images.ts';
import { startRegistry } from '../../support/registry.ts';

const config = (...entries: string[]) => {
  const text = `Artifacts:\n- ${entries.join('\n- ')}\nRepositories: [{BaseUrl: docker.io/mine, DefaultTarget: true}]`;
  return readConfig(new SyncInput(text, 'config.yaml'), { warn() {} });
};

test('a change may not repeat an entry, drop a tag, or add what cannot be pulled or pushed', async () => {
  // Every host is dialled here, Docker Hub's API too.
  const registry = await startRegistry();
  const client = new RegistryClient(() => ({ endpoint: registry.host, plainHttp: true }));
  const sources = new Sources({
    repository: (name) => client.repository(name),
    connection: (host) => client.connection(host),
  });
  registry.inject(
    ({ url }, response) => url.pathname === '/v2/namespaces/mine/repositories/appco-db' && !!response.end('{}'),
  );
  registry.add('a/app:3', randomImage());
  registry.add('a/new:1', randomImage());

  const before = config('{SourceArtifact: a/app, Tags: [1, 2]}');
  const after = config(
    '{SourceArtifact: a/app, Tags: [2, 3, 4]}',
    '{SourceArtifact: a/app, TargetArtifactName: mirrored-a-app}',
    '{SourceArtifact: a/new, Tags: [1]}',
    '{SourceArtifact: dp.apps.rancher.io/containers/db, Tags: [1]}',
  );
  expect(await findProblems(before, before, sources)).toEqual([]);
  expect(await findProblems(before, after, sources)).toEqual([
    'config.yaml:3: Artifacts[1]: a/app as mirrored-a-app is listed twice',
    'a/app as mirrored-a-app has lost 1; list a tag under DoNotMirror instead',
    'cannot pull a/app:4: it does not exist',
    'cannot find the repository mine/mirrored-a-new on Docker Hub: it does not exist',
  ]);
});

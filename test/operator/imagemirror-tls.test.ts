import { expect, test } from 'vitest';
import { Engine } from '../../mirror/engine.ts';
import { stepsFile, unlessOverridden } from '../../operator/imagemirror/files.ts';
import { randomImage } from '../support/images.ts';
import { startRegistry } from '../support/registry.ts';

test.for([
  [{ plainHttp: true }, undefined, 'copied'],
  [{ plainHttp: true }, 'enabled', 'failed'],
  [{ plainHttp: 'fallback', insecure: true }, 'enabled', 'failed'],
  [{}, 'disabled', 'copied'],
] as const)(
  'with %j configured and tls %s in the spec, an image over HTTP is %s',
  async ([configured, tls, outcome]) => {
    const registry = await startRegistry();
    registry.add('app:1', randomImage());
    const step = { source: `${registry.host}/app:1`, target: `${registry.host}/copy:1`, type: 'image' } as const;
    const spec = { registries: [{ registry: registry.host, tls }], steps: [step] };
    const settingsFor = (host: string) => unlessOverridden(spec, host, configured);
    using engine = new Engine(stepsFile(spec), { settingsFor, credential: async () => undefined }, () => undefined);
    expect((await engine.run({ signal: new AbortController().signal })).results).toMatchObject([{ outcome }]);
  },
);

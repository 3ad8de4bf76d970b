import { Registry } from '@prometheus-io/client';
import { expect, test } from 'vitest';
import { adminHandler } from '../../lib/process/admin.ts';
import { serve } from '../../test/support/http.ts';
import { attempt } from '../support/program.ts';

test('kubectl shows why a pod is not ready', async () => {
  const { url } = await serve(adminHandler({ metrics: new Registry(), ready: () => 'its disk is full' }));
  const env = { KUBECONFIG: '/dev/null' };
  expect(await attempt('kubectl', ['--server', url, 'get', '--raw', '/readyz'], { env })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('its disk is full'),
  });
});

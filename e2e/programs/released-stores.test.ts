import { test } from 'vitest';
import { expectOpensWhole, releasedStores } from '../../test/cache/released-stores.ts';
import { Distribution } from '../support/distribution.ts';

test.for(releasedStores('distribution'))('the released store %s opens whole', async (name) => {
  await using distribution = await Distribution.start();
  await expectOpensWhole(name, distribution.storage, { openStore: () => distribution.openStore() });
});

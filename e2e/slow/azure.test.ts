import { describe, test } from 'vitest';
import { azureBuckets } from '../support/buckets.ts';
import { expectRefusal, storeSuite } from '../support/store-suite.ts';

describe('Distribution on Azure Blob Storage', () => {
  const createBucket = azureBuckets();
  storeSuite(createBucket);

  test.for([
    [{ accountkey: btoa('wrong') }, /AuthorizationFailure/],
    [{ container: 'missing' }, /ContainerNotFound/],
  ] as const)("the status gives the container's words for %j", async ([parameters, words]) => {
    await expectRefusal(await createBucket(parameters), words);
  });
});

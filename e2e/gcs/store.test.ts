import { describe, test } from 'vitest';
import { gcsBuckets } from '../support/buckets.ts';
import { expectRefusal, storeSuite } from '../support/store-suite.ts';

describe('Distribution on GCS', () => {
  const createBucket = gcsBuckets();
  storeSuite(createBucket);

  test("the status gives GCS's words for a missing bucket", async () => {
    await expectRefusal(await createBucket({ bucket: 'missing' }), /gcs: .*Not Found/);
  });
});

import { describe } from 'vitest';
import { gcsBuckets } from '../support/buckets.ts';
import { storeSuite } from '../support/store-suite.ts';

describe('Distribution on GCS', () => storeSuite(gcsBuckets()));

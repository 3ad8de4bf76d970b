import { describe } from 'vitest';
import { azureBuckets } from '../support/buckets.ts';
import { storeSuite } from '../support/store-suite.ts';

describe('Distribution on Azure Blob Storage', () => storeSuite(azureBuckets()));

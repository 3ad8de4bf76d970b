import { defineConfig } from 'vitest/config';
import { project } from '../vitest.config.ts';

/** The store on an emulator of GCS. `make gcs` runs it with no route out, as some of Google's addresses cannot be set. */
export default defineConfig(project('gcs', 180, {}));

import { setFlagsFromString } from 'node:v8';

/**
 * Stops V8's young generation from growing. Blob buffers are freed only when it is collected, so a small one lets their
 * memory be reused and saves page faults. Call this after parsing YAML, which is faster with a large one.
 */
export function tuneHeapForBlobs(): void {
  setFlagsFromString('--semi-space-growth-factor=1');
}

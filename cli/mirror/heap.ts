import { setFlagsFromString } from 'node:v8';

/**
 * Stops V8's young generation from growing. A blob's buffers are freed only when that is collected, so a small one
 * lets their memory be used again, which saves page faults as well. Parsing YAML wants a large one: call this after.
 */
export function tuneHeapForBlobs(): void {
  setFlagsFromString('--semi-space-growth-factor=1');
}

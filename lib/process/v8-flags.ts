import { setFlagsFromString } from 'node:v8';

/** Sets V8 up for a process that moves blobs. Parse large YAML files first, as that is faster with V8's defaults. */
export function tuneForBlobs(): void {
  // Buffers are freed only when the young generation is collected, and by default that grows beyond 100 MB.
  setFlagsFromString('--semi-space-growth-factor=1');
  // Optimising undici's WebAssembly parser of HTTP costs 10 MB and a twentieth of a second.
  setFlagsFromString('--no-wasm-dynamic-tiering');
  setFlagsFromString('--no-wasm-tier-up');
}

/**
 * Collects the young generation early. Large blobs make few objects, so their spent buffers would otherwise pile up
 * until their size forced a full collection, every 30 MB or so. It slows work on many small blobs.
 */
export function tuneForLargeBlobs(): void {
  setFlagsFromString('--minor-gc-task-trigger=20');
}

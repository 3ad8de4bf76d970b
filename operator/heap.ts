/**
 * Import this first. The operator parses far more JSON than it keeps, and V8 would answer that with a young generation
 * of over 100 MB and a heap of four times what is live. It has time to spare for more collections.
 */
import { setFlagsFromString } from 'node:v8';

setFlagsFromString('--semi-space-growth-factor=1');
setFlagsFromString('--heap-growing-percent=30');
// Optimising undici's WebAssembly parser of HTTP costs another 10 MB.
setFlagsFromString('--no-wasm-dynamic-tiering');
setFlagsFromString('--no-wasm-tier-up');

/**
 * Import this first in a process that runs for long. Such a part allocates far more than it keeps, and V8 would answer
 * that with a young generation of over 100 MB and a heap of four times what is live. More collections cost less.
 */
import { setFlagsFromString } from 'node:v8';

setFlagsFromString('--semi-space-growth-factor=1');
setFlagsFromString('--heap-growing-percent=30');
// Optimising undici's WebAssembly parser of HTTP costs another 10 MB.
setFlagsFromString('--no-wasm-dynamic-tiering');
setFlagsFromString('--no-wasm-tier-up');

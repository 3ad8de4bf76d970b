/**
 * Import this module first in a long-running process. Larder's servers allocate far more than they retain, and V8's
 * defaults would grow the young generation beyond 100 MB and the heap to four times the live data. These flags trade
 * more frequent garbage collection for less memory.
 */
import { setFlagsFromString } from 'node:v8';

setFlagsFromString('--semi-space-growth-factor=1');
setFlagsFromString('--heap-growing-percent=30');
// Optimising undici's WebAssembly parser of HTTP costs another 10 MB.
setFlagsFromString('--no-wasm-dynamic-tiering');
setFlagsFromString('--no-wasm-tier-up');

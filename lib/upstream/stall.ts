import type { BlobStream } from '../oci/repository.ts';
import type { Chunks } from '../oci/resume.ts';

/** Checks quickly whether a source, such as the store or a cache replica, is alive. */
export interface HealthProbe {
  /** Settles with false when the source does not answer a probe. */
  probe(): Promise<boolean>;
}

/** How long a source may be silent before it is probed. A slow source answers the probe, and a frozen one does not. */
export const PROBE_AFTER_MS = 300;
const FROZEN = new Error('the source has stopped answering');

/** Opens a blob, and cuts its stream when the source falls silent in mid-blob and fails a probe. */
export async function withStallDetection<Stream extends BlobStream>(
  health: HealthProbe,
  signal: AbortSignal,
  open: (signal: AbortSignal) => Promise<Stream>,
): Promise<Stream> {
  const cut = new AbortController();
  const stream = await open(AbortSignal.any([signal, cut.signal]));
  return { ...stream, chunks: untilStalled(stream.chunks, health, cut) };
}

/** Passes chunks on, and aborts `cut` when their source falls silent and fails a probe. */
export async function* untilStalled(
  chunks: Chunks,
  health: HealthProbe,
  cut: AbortController,
): AsyncGenerator<Uint8Array> {
  // `step` is even while the reader waits for the source, and odd while the source waits for the reader.
  let step = 0;
  let stepAtLastLook = -1;
  const look = setInterval(() => {
    const silentSince = step;
    if (step % 2 === 0 && step === stepAtLastLook) {
      void health.probe().then((alive) => alive || step !== silentSince || cut.abort(FROZEN));
    }
    stepAtLastLook = step;
  }, PROBE_AFTER_MS / 2);
  try {
    for await (const chunk of chunks) {
      step++;
      yield chunk;
      step++;
    }
  } finally {
    clearInterval(look);
  }
}

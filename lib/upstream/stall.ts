import type { BlobStream } from '../oci/repository.ts';

/** Something that knows whether a source is alive, and finds out quickly when asked to. */
export interface HealthProbe {
  /** Settles with false when the source does not answer a probe. */
  probe(): Promise<boolean>;
}

/** Silence after which a source is probed. A slow source answers the probe, and a frozen one does not. */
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

  async function* chunks(): AsyncGenerator<Uint8Array> {
    // Counts up at each chunk and again when the next is asked for, so it is even while the source is waited for.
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
      for await (const chunk of stream.chunks) {
        step++;
        yield chunk;
        step++;
      }
    } finally {
      clearInterval(look);
    }
  }
  return { ...stream, chunks: chunks() };
}

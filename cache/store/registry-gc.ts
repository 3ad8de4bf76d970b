import { spawn } from 'node:child_process';
import { once } from 'node:events';

const REPORTED_BYTES = 1000;

/**
 * Runs Distribution's own collector, which frees the blobs that no manifest names. Never with --delete-untagged: that
 * destroys images that are pinned by digest.
 */
export function registryGarbageCollect(
  configFile: string,
  env: NodeJS.ProcessEnv,
  program = 'registry',
): (signal: AbortSignal) => Promise<void> {
  return async (signal) => {
    signal.throwIfAborted();
    const child = spawn(program, ['garbage-collect', '--quiet', configFile], {
      env: { ...env, OTEL_TRACES_EXPORTER: 'none' },
      stdio: ['ignore', 'ignore', 'pipe'],
    });
    let said = '';
    child.stderr.on('data', (chunk: Buffer) => (said = (said + chunk.toString()).slice(-REPORTED_BYTES)));
    const kill = (): void => void child.kill('SIGKILL');
    signal.addEventListener('abort', kill);
    try {
      // Writes resume after this returns, so even an abort waits until the process is gone.
      const [code, killedBy] = (await once(child, 'close')) as [number | null, string | null];
      signal.throwIfAborted();
      if (code !== 0) throw new Error(`Distribution's collector ended with ${killedBy ?? code}: ${said.trim()}`);
    } finally {
      signal.removeEventListener('abort', kill);
    }
  };
}

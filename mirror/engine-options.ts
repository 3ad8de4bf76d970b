import type { HostSettings } from '../lib/oci/client.ts';
import type { CloudOptions } from '../lib/oci/cloud/credential.ts';
import type { Credential } from '../lib/oci/credential.ts';
import type { RepositoryName } from '../lib/oci/reference.ts';
import type { ImageSource } from '../lib/oci/repository.ts';

/** What the engine is given by the command line or the operator. */
export interface EngineOptions {
  /** How to reach a registry, before the file's `creds` are laid over it. */
  readonly settingsFor: (registry: string) => HostSettings;
  /** The credential for a repository that `creds` give none. */
  readonly credential: (name: RepositoryName) => Promise<Credential | undefined>;
  /** Given only when the file's author may use this machine: its variables, files, programs and cloud identity. */
  readonly env?: NodeJS.ProcessEnv;
  /** Changes how a source repository is read, or throws to refuse it. */
  readonly adaptSource?: (name: RepositoryName, images: ImageSource) => ImageSource;
  readonly cloud?: CloudOptions;
  /** Waits for a schedule or for pull quota. */
  readonly sleep?: (ms: number, signal: AbortSignal) => Promise<void>;
}

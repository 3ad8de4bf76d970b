import type { Logger } from 'pino';
import type { KubeClient } from '../lib/kube/client.ts';
import { hasCode } from '../lib/kube/errors.ts';
import { Informer } from '../lib/kube/informer.ts';
import { keyOf } from '../lib/kube/objects.ts';
import { type Secret, Secrets } from '../lib/kube/resources.ts';
import { PULL_SECRET_LABEL } from '../lib/rewrite/markers.ts';
import { coveredRegistries, derivedSecretName, deriveSecret, isDerivedFrom } from '../lib/rewrite/pull-secret.ts';

interface Turn {
  waiting: boolean;
  readonly registries: string[];
  readonly done: Promise<void>;
}

/**
 * Makes derived pull secrets in time for a pod's first pull. It watches their metadata alone, which tells it when
 * there is nothing to do. Keeping them in step with their sources is the operator's job.
 */
export class DerivedSecrets {
  readonly known: Informer<Secret, Pick<Secret, 'metadata'>>;
  readonly #client: KubeClient;
  readonly #proxy: string;
  readonly #turns = new Map<string, Turn>();

  constructor(client: KubeClient, proxy: string, log: Logger) {
    this.#client = client;
    this.#proxy = proxy;
    this.known = new Informer(client, Secrets, {
      log,
      labelSelector: `${PULL_SECRET_LABEL}=derived`,
      metadataOnly: true,
      transform: ({ metadata: { name, labels, annotations } }): Pick<Secret, 'metadata'> => ({
        metadata: { name, labels, annotations },
      }),
    });
  }

  async ensure(namespace: string, source: string, registries: readonly string[], signal: AbortSignal): Promise<void> {
    const known = this.known.get(keyOf({ namespace, name: derivedSecretName(source) }));
    if (known && covers(known, source, registries)) return;

    // Pods arrive in bursts. Writes to one Secret take turns, and all who wait for the next turn share it.
    const key = keyOf({ namespace, name: source });
    const last = this.#turns.get(key);
    if (last?.waiting) {
      last.registries.push(...registries);
      return last.done;
    }
    const take = async (): Promise<void> => {
      turn.waiting = false;
      try {
        await this.#write(namespace, source, turn.registries, signal);
      } finally {
        if (this.#turns.get(key) === turn) this.#turns.delete(key);
      }
    };
    const done = (last?.done ?? Promise.resolve()).then(take, take);
    const turn: Turn = { waiting: true, registries: [...registries], done };
    this.#turns.set(key, turn);
    return done;
  }

  async #write(namespace: string, name: string, registries: readonly string[], signal: AbortSignal): Promise<void> {
    for (;;) {
      const [source, existing] = await Promise.all([
        this.#client.get(Secrets, { namespace, name }, signal),
        this.#client.get(Secrets, { namespace, name: derivedSecretName(name) }, signal),
      ]);
      if (existing && !isDerivedFrom(existing, name)) {
        throw new Error(`the Secret ${existing.metadata.name} exists, and Larder did not make it`);
      }
      // The operator derives from a source that comes later. The kubelet passes over missing secrets meanwhile.
      if (!source || (existing && covers(existing, name, registries))) return;
      try {
        await this.#save(deriveSecret(source, registries, this.#proxy, existing), existing, signal);
        return;
      } catch (error) {
        // Another replica or the operator wrote first. The signal ends the attempts.
        if (!hasCode(error, 409)) throw error;
      }
    }
  }

  #save(secret: Secret, existing: Secret | undefined, signal: AbortSignal): Promise<Secret> {
    if (!existing) return this.#client.create(Secrets, secret, signal);
    return this.#client.replace(Secrets, { ...secret, metadata: { ...existing.metadata, ...secret.metadata } }, signal);
  }
}

function covers(secret: Pick<Secret, 'metadata'>, source: string, registries: readonly string[]): boolean {
  const covered = coveredRegistries(secret);
  return isDerivedFrom(secret, source) && registries.every((registry) => covered.includes(registry));
}

import { keyOf } from '../../lib/kube/objects.ts';
import type { ImageConsumer, Usage } from '../cluster/usage.ts';

/** Which images are used with which pull secret. It keeps counts, so a pod's event costs the same in any namespace. */
export class SecretUsage {
  /** By the secret's `namespace/name`, how many consumers use each image with it. */
  readonly #counts = new Map<string, Map<string, number>>();

  /** `onChange` is called with a secret's key when it gains or loses an image. */
  constructor(usage: Pick<Usage, 'subscribe'>, onChange: (secret: string) => void) {
    usage.subscribe((_key, now, before) => {
      for (const secret of new Set([...this.#count(now, 1), ...this.#count(before, -1)])) onChange(secret);
    });
  }

  imagesOf(secret: string): string[] {
    return [...(this.#counts.get(secret)?.keys() ?? [])];
  }

  /** Updates the counts for a consumer, and returns the secrets whose set of images has changed. */
  #count(consumer: ImageConsumer | undefined, step: 1 | -1): string[] {
    const changed: string[] = [];
    for (const name of consumer?.pullSecrets ?? []) {
      const secret = keyOf({ namespace: consumer?.namespace, name });
      const counts = this.#counts.get(secret) ?? new Map<string, number>();
      const sizeBefore = counts.size;
      for (const image of consumer?.images ?? []) {
        const count = (counts.get(image) ?? 0) + step;
        if (count > 0) counts.set(image, count);
        else counts.delete(image);
      }
      if (counts.size > 0) this.#counts.set(secret, counts);
      else this.#counts.delete(secret);
      if (counts.size !== sizeBefore) changed.push(secret);
    }
    return changed;
  }
}

import { isDeepStrictEqual } from 'node:util';
import { type Informer, whole } from '../lib/kube/informer.ts';
import { type KubeObject, keyOf, type Resource } from '../lib/kube/objects.ts';
import type { Context } from './context.ts';
import { ownMetadata } from './owner.ts';

/** One object of the release, `<release>-<suffix>`. It is watched by name, so RBAC can grant that name alone. */
export class OwnObject<Kind extends KubeObject & { data?: Record<string, string> }> {
  readonly name: { readonly name: string; readonly namespace: string };
  readonly #context: Context;
  readonly #watch: Informer<Kind>;

  constructor(context: Context, resource: Resource<Kind>, suffix: string) {
    const { namespace, release } = context;
    this.name = { namespace, name: `${release}-${suffix}` };
    this.#context = context;
    this.#watch = context.watch(resource, { namespace, fieldSelector: `metadata.name=${this.name.name}`, trim: whole });
  }

  get current(): Kind | undefined {
    return this.#watch.get(keyOf(this.name));
  }

  onChange(listener: () => void): void {
    this.#watch.subscribe(listener);
  }

  /**
   * Gives the object this data, making it if need be, and writes nothing when it has it already. Fails with 409 if
   * `before`, from which the data was worked out, is out of date.
   */
  async write(before: Kind | undefined, data: Record<string, string>, signal: AbortSignal): Promise<Kind> {
    if (before && isDeepStrictEqual(before.data ?? {}, data)) return before;
    const { client } = this.#context;
    if (before) return client.replace(this.#watch.resource, { ...before, data }, signal);
    const metadata = await ownMetadata(this.#context, this.name.name, signal);
    return client.create(this.#watch.resource, { metadata, data } as Kind, signal);
  }
}

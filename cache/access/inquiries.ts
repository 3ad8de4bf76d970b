import { LRUCache } from 'lru-cache';
import { within } from '../../lib/async/deadline.ts';
import { parseDuration } from '../../lib/go/duration.ts';
import type { Digest } from '../../lib/oci/digest.ts';
import { asRegistryError, RegistryError } from '../../lib/oci/errors.ts';
import type { Descriptor } from '../../lib/oci/manifest.ts';
import { formatRepository, type RepositoryName } from '../../lib/oci/reference.ts';
import type { ImageSource } from '../../lib/oci/repository.ts';
import type { LiveConfig } from '../../lib/service/config/live.ts';
import type { UpstreamSource } from '../../lib/upstream/source.ts';
import type { MirrorUse, Upstreams } from '../../lib/upstream/upstreams.ts';
import type { MetadataIndex } from '../metadata/metadata-index.ts';
import type { Grants } from './grants.ts';
import { ANONYMOUS, type Identity } from './identity.ts';

/** A cheap request upstream. Its answer also shows whether the one who asks may read the repository. */
export type Question =
  | { readonly kind: 'manifest'; readonly tagOrDigest: string }
  | { readonly kind: 'blob'; readonly tagOrDigest: Digest }
  | { readonly kind: 'tags'; readonly tagOrDigest?: undefined };

export interface Answer {
  /** Of a manifest that was found. */
  readonly descriptor?: Descriptor;
  readonly error?: RegistryError;
}

/** One question, shared by all who ask it while it is fresh. */
export interface Inquiry {
  /** However long it takes. Never rejects. */
  readonly answer: Promise<Answer>;
  /** For those who have something else to go on: an error once upstream's time is up. */
  readonly promptly: () => Promise<Answer>;
  /** On the `performance.now()` clock. */
  freshUntil: number;
}

export interface Verdict {
  readonly refused: boolean;
  /** It was told "not found", which is how some registries refuse. */
  readonly missing: boolean;
  /** For how much longer it stands. */
  readonly freshMs: number;
}

/** Failures are forgotten sooner, so that a push or a repair is soon seen. */
const FAILURE_FRESH_MS = 1000;

/** Asks upstream, and learns from each answer who may read what. */
export class Inquiries {
  readonly #upstreams: Upstreams;
  readonly #metadata: MetadataIndex;
  readonly #grants: Grants;
  readonly #config: LiveConfig;
  readonly #recent = new LRUCache<string, Inquiry>({ max: 20_000 });
  /** When upstream last passed judgement on an identity. */
  readonly #judged = new LRUCache<string, Omit<Verdict, 'freshMs'> & { at: number }>({ max: 20_000 });

  constructor(upstreams: Upstreams, metadata: MetadataIndex, grants: Grants, config: LiveConfig) {
    this.#upstreams = upstreams;
    this.#metadata = metadata;
    this.#grants = grants;
    this.#config = config;
  }

  /** Upstream's last verdict on an identity. */
  verdict(name: RepositoryName, who: Identity): Verdict | undefined {
    const judged = this.#judged.get(`${formatRepository(name)} ${who.key}`);
    if (!judged) return undefined;
    // A refusal stands no longer than a tag does: someone may just have been given access.
    const { freshFor, access } = this.#config.current.cache;
    const lifeMs = Math.min(
      parseDuration(access.recheckAfter),
      judged.refused && who !== ANONYMOUS ? parseDuration(freshFor) : Number.POSITIVE_INFINITY,
    );
    return { ...judged, freshMs: judged.at + lifeMs - performance.now() };
  }

  /** The question's inquiry while it is under way or fresh. */
  current(name: RepositoryName, who: Identity, question: Question): Inquiry | undefined {
    const inquiry = this.#recent.get(keyOf(name, who, question));
    return inquiry && inquiry.freshUntil > performance.now() ? inquiry : undefined;
  }

  start(name: RepositoryName, who: Identity, question: Question): Inquiry {
    const breaker = this.#upstreams.breaker(name.registry);
    const deadline = performance.now() + breaker.hedgeDelayMs;
    let settled: Answer | undefined;
    const inquiry: Inquiry = {
      freshUntil: Number.POSITIVE_INFINITY,
      answer: this.#ask(name, who, question).then((answer) => {
        const freshMs = parseDuration(this.#config.current.cache.freshFor);
        inquiry.freshUntil = performance.now() + (answer.error ? Math.min(freshMs, FAILURE_FRESH_MS) : freshMs);
        settled = answer;
        return answer;
      }),
      promptly: async () => {
        const left = deadline - performance.now();
        const answer = settled ?? (left > 0 ? await within(left, inquiry.answer, undefined) : undefined);
        if (answer) return answer;
        if (left > 0) breaker.tooSlow(name.registry);
        return { error: new RegistryError('Unreachable', `${name.registry} did not answer in time`) };
      },
    };
    this.#recent.set(keyOf(name, who, question), inquiry);
    return inquiry;
  }

  /** A question that upstream would answer for anyone who may read the repository, if something of it is stored. */
  witness(name: RepositoryName): Question | undefined {
    const digest = [...this.#metadata.of(name).roots.values()].at(-1)?.digest;
    return digest && { kind: 'manifest', tagOrDigest: digest };
  }

  async #ask(name: RepositoryName, who: Identity, question: Question): Promise<Answer> {
    try {
      const allowed = await this.#grants.allows(name, who);
      const source = this.#upstreams.open(name, [who.credential], this.#mirrorsFor(name, who, allowed));
      const answer = await put(question, source);
      // A credential page answers 200 too, and some registries list tags for anyone. Only a manifest shows what is public.
      if (who === ANONYMOUS && !allowed && !answer.error && !answer.descriptor) return answer;
      await this.#learn(name, who, allowed ? await this.#confirmed(name, question, answer, source) : answer, source);
      return answer;
    } catch (error) {
      return { error: asRegistryError(error) };
    }
  }

  /** A mirror can show that a repository is public, but cannot judge a credential, or overrule the origin's "private". */
  #mirrorsFor(name: RepositoryName, who: Identity, allowed: boolean): MirrorUse {
    if (allowed) return 'all';
    const { visibility, roots } = this.#metadata.of(name);
    const unknown = visibility === undefined && roots.size === 0 && !this.verdict(name, ANONYMOUS)?.refused;
    return who === ANONYMOUS && unknown ? 'open' : 'none';
  }

  /** Some registries refuse where they mean "not found", so one refusal alone takes nobody's access away. */
  async #confirmed(name: RepositoryName, question: Question, answer: Answer, source: ImageSource): Promise<Answer> {
    const witness = this.witness(name);
    const stored = question.kind === 'manifest' && this.#metadata.of(name).roots.has(question.tagOrDigest);
    if (answer.error?.reason !== 'LoginRefused' || !witness || stored) return answer;
    return (await put(witness, source)).error ? answer : {};
  }

  async #learn(name: RepositoryName, who: Identity, { error }: Answer, { byMirror }: UpstreamSource): Promise<void> {
    const refused = error?.reason === 'LoginRefused';
    if (refused) await this.#grants.revoke(name, who);
    else if (!error && (!byMirror || who === ANONYMOUS)) await this.#grants.approve(name, who);
    else if (error && error.reason !== 'NotFound') return;
    this.#judged.set(`${formatRepository(name)} ${who.key}`, {
      at: performance.now(),
      refused,
      missing: error?.reason === 'NotFound',
    });
  }
}

function keyOf(name: RepositoryName, who: Identity, { kind, tagOrDigest }: Question): string {
  return `${formatRepository(name)} ${kind} ${tagOrDigest} ${who.key}`;
}

async function put(question: Question, source: ImageSource): Promise<Answer> {
  try {
    if (question.kind === 'manifest') return { descriptor: await source.resolve(question.tagOrDigest) };
    await (question.kind === 'blob' ? source.blobSize(question.tagOrDigest) : source.tags());
    return {};
  } catch (error) {
    return { error: asRegistryError(error) };
  }
}

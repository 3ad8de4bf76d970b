import { isDigest } from '../../lib/oci/digest.ts';
import { failedWith, RegistryError } from '../../lib/oci/errors.ts';
import type { Descriptor } from '../../lib/oci/manifest.ts';
import { formatRepository, type RepositoryName } from '../../lib/oci/reference.ts';
import type { ImageSource } from '../../lib/oci/repository.ts';
import type { LiveConfig } from '../../lib/service/config/live.ts';
import type { Upstreams } from '../../lib/upstream/upstreams.ts';
import type { MetadataIndex } from '../metadata/metadata-index.ts';
import type { Grants } from './grants.ts';
import { ANONYMOUS, type Identities, type Identity } from './identity.ts';
import type { Inquiries, Inquiry, Question } from './inquiries.ts';
import { Throttle } from './throttle.ts';

/** The right to read one repository. Nothing is read or fetched without one. */
export interface Pass {
  readonly name: RepositoryName;
  /** The repository upstream, with the credentials that the holder may use. */
  readonly upstream: ImageSource;
  /** Its own registry alone, as the holder sees it. */
  readonly origin: ImageSource;
  /** The question that the pass was asked for with, if that went upstream. A tag's always does, or has a stored image. */
  readonly inquiry: Inquiry | undefined;
  /** For how much longer upstream's approval stands. */
  readonly freshMs: number;
}

interface Dependencies {
  readonly config: LiveConfig;
  readonly metadata: MetadataIndex;
  readonly upstreams: Upstreams;
  readonly identities: Identities;
  readonly grants: Grants;
  readonly inquiries: Inquiries;
}

type Outcome = { readonly allowed: boolean; readonly inquiry?: Inquiry; readonly error?: RegistryError };

/**
 * Lets in exactly those whom upstream would. The request that a pull has to make anyway is the check. When upstream
 * gives no verdict, its last one stands, and without one the repository is private.
 */
export class Access {
  readonly #deps: Dependencies;
  readonly #throttle: Throttle;

  constructor(deps: Dependencies) {
    this.#deps = deps;
    this.#throttle = new Throttle(() => deps.config.current.cache.access.maxRefusalsPerSecond);
  }

  /** Tries anonymous access, then each credential. With `anew`, upstream is asked whatever it has just said. */
  async admit(name: RepositoryName, credentials: readonly Identity[], question: Question, anew = false): Promise<Pass> {
    const { upstreams, metadata, grants, inquiries } = this.#deps;
    upstreams.vet(name);
    await metadata.refresh(name);

    const failures: (RegistryError | undefined)[] = [];
    let fallback: Pass | undefined;
    for (const who of [ANONYMOUS, ...credentials]) {
      const { allowed, inquiry, error } = await (anew
        ? this.#check(name, who, inquiries.start(name, who, question))
        : this.#consider(name, who, question));
      const open = allowed || (who === ANONYMOUS && grants.isDeclaredPublic(name));
      if (open && !mayGetFurther(who, error)) {
        // What a credential finds and an anonymous client does not is private, on a registry that refuses with a 404.
        if (failures[0]?.reason === 'NotFound' && inquiry && !error) await this.#hide(name, who);
        return this.#pass(name, who, credentials, inquiry);
      }
      if (open) fallback ??= this.#pass(name, who, credentials, inquiry);
      failures.push(error);
    }
    if (fallback) return fallback;
    throw this.#refusal(name, failures);
  }

  /** Has upstream judge the credentials that hold no grant, so that their owners can pull in an outage. */
  async enrol(name: RepositoryName, credentials: readonly Identity[], question: Question): Promise<void> {
    const { grants, inquiries } = this.#deps;
    if (await grants.allows(name, ANONYMOUS)) return;
    for (const who of credentials) {
      if (!(await grants.allows(name, who)) && !inquiries.current(name, who, question))
        await inquiries.start(name, who, question).promptly();
    }
  }

  async #consider(name: RepositoryName, who: Identity, question: Question): Promise<Outcome> {
    const { grants, inquiries } = this.#deps;
    const verdict = inquiries.verdict(name, who);
    const standing = verdict !== undefined && verdict.freshMs > 0;
    if (standing && verdict.refused) return { allowed: false, error: refused(name) };

    const unproven = who !== ANONYMOUS && verdict?.refused !== false && !inquiries.current(name, who, question);
    const refund = unproven ? this.#throttle.take(formatRepository(name)) : undefined;
    const outcome = (await grants.allows(name, who))
      ? await this.#recheck(name, who, question, standing)
      : await this.#check(name, who, inquiries.current(name, who, question) ?? inquiries.start(name, who, question));
    if (outcome.allowed) refund?.();
    return outcome;
  }

  /** For one who has been let in before, and so need not wait for an upstream that is down. */
  async #recheck(name: RepositoryName, who: Identity, question: Question, standing: boolean): Promise<Outcome> {
    const { metadata, grants, inquiries, upstreams } = this.#deps;
    if (standing && !isTagQuestion(question)) return { allowed: true };
    const cold = isTagQuestion(question) && !metadata.of(name).roots.has(question.tagOrDigest);
    let inquiry = inquiries.current(name, who, question);
    if (!inquiry && (cold || upstreams.breaker(name.registry).allowsTrial()))
      inquiry = inquiries.start(name, who, question);
    const { error } = (await inquiry?.promptly()) ?? {};
    return { allowed: await grants.allows(name, who), inquiry, error };
  }

  async #check(name: RepositoryName, who: Identity, inquiry: Inquiry): Promise<Outcome> {
    // A runtime shows its credential only after a 401, so a repository that is known to need one must say so promptly.
    const impatient = who === ANONYMOUS && this.#isGuarded(name);
    const { error } = await (impatient ? inquiry.promptly() : inquiry.answer);
    // Where there is nothing to guard, a client may have the blob or the list that upstream has just offered it.
    const offered = who === ANONYMOUS && !error && !this.#isGuarded(name);
    return { allowed: offered || (await this.#deps.grants.allows(name, who)), inquiry, error };
  }

  /** Makes a repository private, and keeps the grant of the credential that showed it to be. */
  async #hide(name: RepositoryName, who: Identity): Promise<void> {
    await this.#deps.grants.revoke(name, ANONYMOUS);
    await this.#deps.grants.approve(name, who);
  }

  #isGuarded(name: RepositoryName): boolean {
    const { visibility, roots } = this.#deps.metadata.of(name);
    return visibility === 'private' || roots.size > 0;
  }

  #pass(name: RepositoryName, who: Identity, credentials: readonly Identity[], inquiry: Inquiry | undefined): Pass {
    const { upstreams, identities, inquiries, metadata } = this.#deps;
    // What anyone may pull is fetched with whatever credential has quota. Anything else, only as the one who was let in.
    const verdict = inquiries.verdict(name, who);
    const forAnyone = who === ANONYMOUS && metadata.of(name).visibility === 'public' && !verdict?.missing;
    const users = forAnyone ? [...identities.shared(name), ...credentials, who] : [who];
    const options = users.map(({ credential }) => credential);
    return {
      name,
      inquiry,
      freshMs: verdict?.freshMs ?? 0,
      get upstream() {
        return upstreams.open(name, options, 'all');
      },
      get origin() {
        return upstreams.open(name, [who.credential], 'none');
      },
    };
  }

  /** `failures` has the anonymous attempt's, then each credential's. */
  #refusal(name: RepositoryName, [anonymous, ...ofCredentials]: (RegistryError | undefined)[]): RegistryError {
    const failure =
      ofCredentials.length > 0
        ? (ofCredentials.find((error) => error?.reason !== 'LoginRefused') ?? ofCredentials[0])
        : anonymous;
    if (!failure) return refused(name);
    const stands = failure.reason === 'LoginRefused' || (failure.reason === 'NotFound' && ofCredentials.length > 0);
    if (stands || !this.#isGuarded(name)) return failure;
    const message = `${formatRepository(name)} needs a credential that upstream has approved, and it cannot be asked now: ${failure.message}`;
    return new RegistryError('LoginRefused', message, { cause: failure });
  }
}

/** Whether one who is let in, but turned away for now, should try the next credential. */
function mayGetFurther(who: Identity, error: RegistryError | undefined): boolean {
  return failedWith(error, 'LoginRefused', 'RateLimited') || (who === ANONYMOUS && failedWith(error, 'NotFound'));
}

function isTagQuestion(question: Question): question is Question & { tagOrDigest: string } {
  return question.kind === 'manifest' && !isDigest(question.tagOrDigest);
}

function refused(name: RepositoryName): RegistryError {
  return new RegistryError(
    'LoginRefused',
    `${formatRepository(name)} needs a credential that its registry accepts, or does not exist`,
  );
}

/** Where upstream says that a tag points, however long that takes. */
export async function resolveTag(pass: Pass, tag: string): Promise<Descriptor> {
  const { descriptor, error } = (await pass.inquiry?.answer) ?? {};
  if (descriptor) return descriptor;
  // A cluster-wide credential may have quota left where anonymous clients have none.
  if (error && error.reason !== 'RateLimited') throw error;
  return pass.upstream.resolve(tag);
}

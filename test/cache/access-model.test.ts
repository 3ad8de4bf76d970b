/** Random histories of a registry, against a model of who must and who must not get each image. */
import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { startTestCache } from '../support/cache.ts';
import { randomImage } from '../support/images.ts';
import { Puller, untilStored } from '../support/puller.ts';
import { refuse, startRegistry } from '../support/registry.ts';

const tag = fc.constantFrom('1', '2');
const user = fc.constantFrom('alice', 'bob');
const client = fc.constantFrom('anonymous', 'alice', 'bob', 'alice before', 'stranger');
const step = fc.oneof(
  { weight: 8, arbitrary: fc.record({ do: fc.constant('pull'), client, tag }) },
  { weight: 2, arbitrary: fc.record({ do: fc.constantFrom('push', 'deleteImage'), tag }) },
  { weight: 2, arbitrary: fc.record({ do: fc.constantFrom('rotate', 'revoke', 'admit'), user }) },
  { weight: 2, arbitrary: fc.record({ do: fc.constantFrom('turnPrivate', 'turnPublic', 'deleteRepository') }) },
  { weight: 3, arbitrary: fc.record({ do: fc.constant('registry'), is: fc.constantFrom('well', 'down', 'refusing') }) },
  { weight: 1, arbitrary: fc.record({ do: fc.constant('restart') }) },
);

class History {
  state = 'well';
  isPublic = false;
  readonly passwords = { alice: ['a0'], bob: ['b0'] };
  readonly admitted = new Set(['alice', 'bob']);
  /** The manifests that upstream has shown to anybody at some time. */
  readonly everPublic = new Set<string>();
  /** The credentials that upstream has given a private image, and has not refused since. */
  readonly approved = new Set<string>();
  /** The credentials that upstream has listed for the repository at some time. */
  readonly everValid = new Set<string>();
  /** By client and tag, whether the repository was public when the client pulled it. */
  readonly pulled = new Map<string, 'public' | 'private'>();
  readonly upstream;
  cache;

  constructor(upstream, cache) {
    this.upstream = upstream;
    this.cache = cache;
  }

  get repository() {
    return this.upstream.repository('app');
  }

  credentialOf(name: string) {
    if (name === 'anonymous') return undefined;
    if (name === 'stranger') return { username: 'stranger', password: 'x' };
    const [username, before] = name.split(' ');
    return { username, password: this.passwords[username].at(before ? -2 : -1) ?? 'never' };
  }

  isValid(credential) {
    return (
      !!credential &&
      this.admitted.has(credential.username) &&
      this.passwords[credential.username].at(-1) === credential.password
    );
  }

  /** Brings the registry in line with the model. */
  apply() {
    const users = Object.fromEntries([...this.admitted].map((name) => [name, this.passwords[name].at(-1)]));
    this.upstream.protect('app', this.isPublic ? undefined : users);
    if (this.isPublic) for (const digest of this.repository.manifests.keys()) this.everPublic.add(digest);
    for (const password of Object.values(users)) this.everValid.add(password);
  }

  async take(step) {
    const changes = {
      pull: () => this.pull(step.client, step.tag),
      push: () => this.upstream.add(`app:${step.tag}`, randomImage()),
      deleteImage: () => {
        this.repository.manifests.delete(this.repository.tags.get(step.tag));
        this.repository.tags.delete(step.tag);
      },
      rotate: () => this.passwords[step.user].push(`${step.user}${this.passwords[step.user].length}`),
      revoke: () => this.admitted.delete(step.user),
      admit: () => this.admitted.add(step.user),
      turnPrivate: () => (this.isPublic = false),
      turnPublic: () => (this.isPublic = true),
      deleteRepository: () => {
        this.upstream.repositories.delete('app');
        this.admitted.clear();
        this.isPublic = false;
      },
      registry: () => (this.state = step.is),
      restart: async () => (this.cache = await this.cache.restart()),
    };
    await changes[step.do]();
    this.apply();
  }

  async pull(name: string, tag: string) {
    const credential = this.credentialOf(name);
    const id = credential?.password ?? 'anonymous';
    const image = `${this.upstream.host}/app:${tag}`;
    const report = await this.cache.calls.access({ image, logins: credential ? [credential] : [] });
    const puller = new Puller(this.cache, this.upstream, 'app', credential);
    const response = await puller.fetch(`manifests/${tag}`, { method: 'HEAD' });
    const digest = response.ok ? response.headers.get('docker-content-digest')! : undefined;
    const well = this.state === 'well';
    const refused = well && !this.isPublic && !this.isValid(credential);

    this.#check(id, tag, digest, refused);
    if (this.state === 'down') expect(report.anonymous || report.logins[0] === true, 'status agrees').toBe(!!digest);
    if (well) await this.#afterAnswer({ id, tag, digest, puller, isLetIn: this.isPublic || this.isValid(credential) });
  }

  #check(id: string, tag: string, digest: string | undefined, refused: boolean) {
    if (digest && !this.everPublic.has(digest)) {
      expect(this.everValid.has(id), 'nobody gets content that was never open to them').toBe(true);
      expect(refused, 'nobody keeps access while upstream refuses them').toBe(false);
      if (this.state !== 'well')
        expect(this.approved.has(id), 'an outage lets in only approved credentials').toBe(true);
    }
    if (refused) this.approved.delete(id);
    const had = this.pulled.get(`${id} ${tag}`);
    if (had === 'public' || (had === 'private' && this.approved.has(id)))
      expect(digest, 'nobody loses an image that they have pulled').toBeDefined();
  }

  async #afterAnswer({ id, tag, digest, puller, isLetIn }) {
    const current = this.repository.tags.get(tag);
    if (isLetIn && current) expect(digest, 'a pull that upstream would serve gives its digest').toBe(current);
    if (isLetIn && !this.isPublic && (digest || this.repository.tags.size > 0)) {
      // A failed pull may or may not have earned a grant by another image.
      if (digest) this.approved.add(id);
      else if (await this.#hasGrant(id)) this.approved.add(id);
    }
    if (!digest) return;
    expect(await puller.pull(tag)).toBe(digest);
    if (!isLetIn || !current) return;
    await untilStored(this.cache, `app:${tag}`, digest);
    if (this.pulled.get(`${id} ${tag}`) !== 'public')
      this.pulled.set(`${id} ${tag}`, this.isPublic ? 'public' : 'private');
  }

  async #hasGrant(password: string) {
    const username = password.startsWith('a') ? 'alice' : 'bob';
    const ask = (tag) =>
      this.cache.calls.access({ image: `${this.upstream.host}/app:${tag}`, logins: [{ username, password }] });
    return (await Promise.all(['1', '2'].map(ask))).some(({ logins }) => logins[0]);
  }
}

test.for(['basic', 'bearer'] as const)(
  'access holds over random histories of a %s registry',
  { timeout: 180_000 },
  async (auth) => {
    const property = fc.asyncProperty(
      fc.boolean(),
      fc.array(step, { minLength: 30, maxLength: 40 }),
      async (isPublic, steps) => {
        const upstream = await startRegistry({ auth });
        const config = { cache: { freshFor: '0s', access: { recheckAfter: '0s', maxRefusalsPerSecond: 1000 } } };
        const history = new History(upstream, await startTestCache({ config }));
        upstream.inject((_, response) => {
          if (history.state === 'refusing')
            return refuse(response, 401, 'UNAUTHORIZED', { 'www-authenticate': 'Basic' });
          return history.state === 'down' && refuse(response, 502);
        });
        // A second repository is what tells an outage from a refusal.
        const control = upstream.add('control:1', randomImage());
        await new Puller(history.cache, upstream, 'control').pull('1');
        await untilStored(history.cache, 'control:1', control.digest);

        history.isPublic = isPublic;
        const start = [
          { do: 'push', tag: '1' },
          { do: 'push', tag: '2' },
          { do: 'pull', client: 'alice', tag: '1' },
        ];
        try {
          for (const each of [...start, ...steps]) await history.take(each);
        } finally {
          await history.cache.stop();
          await upstream.stop();
        }
      },
    );
    await fc.assert(property, { numRuns: Number(process.env.RUNS ?? 8), endOnFailure: true });
  },
);

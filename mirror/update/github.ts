import { Connection, type HostSettings } from '../../lib/oci/http/connection.ts';
import { pages } from '../../lib/oci/http/paging.ts';
import type { HttpResponse } from '../../lib/oci/http/response.ts';
import type { HttpRequest } from '../../lib/oci/http/transport.ts';
import { validator } from '../../lib/oci/validator.ts';

export interface PullRequest {
  readonly number: number;
  readonly url: string;
}

export interface Proposal {
  readonly head: string;
  readonly base: string;
  readonly title: string;
  readonly body: string;
}

/** The size limit for a response. A page of releases is large, as it holds all their notes and assets. */
const MAX_RESPONSE_BYTES = 64 * 1024 * 1024;

const isReleaseList = validator<{ tag_name: string; draft?: boolean; prerelease?: boolean }[]>({
  type: 'array',
  items: { type: 'object', required: ['tag_name'], properties: { tag_name: { type: 'string' } } },
});
const PullRequestSchema = {
  type: 'object',
  required: ['number', 'html_url'],
  properties: { number: { type: 'integer' }, html_url: { type: 'string' } },
};
const isPullRequest = validator<PullRequestBody>(PullRequestSchema);
const isPullRequestList = validator<PullRequestBody[]>({ type: 'array', items: PullRequestSchema });

interface PullRequestBody {
  readonly number: number;
  readonly html_url: string;
}

/** The few calls of GitHub's REST API that updates need. A repository is `owner/name`. */
export class GitHub {
  readonly #connection: Connection;
  readonly #root: string;
  readonly #token: string | undefined;
  readonly #signal: AbortSignal | undefined;

  /** Reads `GITHUB_API_URL` and `GITHUB_TOKEN`, as GitHub Actions sets them. */
  constructor(env: NodeJS.ProcessEnv, settingsFor: (host: string) => HostSettings, signal?: AbortSignal) {
    const url = URL.parse(env.GITHUB_API_URL || 'https://api.github.com');
    if (!url || !/^https?:$/.test(url.protocol)) throw new Error('GITHUB_API_URL is not an HTTP or HTTPS URL');
    this.#connection = new Connection(url.host, { ...settingsFor(url.host), plainHttp: url.protocol === 'http:' });
    this.#root = url.pathname.replace(/\/$/, '');
    this.#token = env.GITHUB_TOKEN || undefined;
    this.#signal = signal;
  }

  /** Returns the tags of a repository's releases, without drafts and prereleases. */
  async releaseTags(repository: string): Promise<string[]> {
    const tags: string[] = [];
    for await (const response of pages(`${this.#path(repository, 'releases')}?per_page=100`, (page) =>
      this.#send(page),
    )) {
      const releases = await parsed(response, isReleaseList);
      tags.push(...releases.filter((each) => !each.draft && !each.prerelease).map((each) => each.tag_name));
    }
    return tags;
  }

  async latestReleaseTag(repository: string): Promise<string> {
    const response = await this.#send(this.#path(repository, 'releases/latest'));
    const { tag_name: tag } = await response.json(MAX_RESPONSE_BYTES);
    if (typeof tag !== 'string') throw response.broken('the release has no tag');
    return tag;
  }

  /** Finds an open or closed pull request, so that a rejected change is not proposed again. */
  async findPullRequest(repository: string, head: string, base: string): Promise<PullRequest | undefined> {
    const query = new URLSearchParams({ head: `${repository.split('/')[0]}:${head}`, base, state: 'all' }).toString();
    const [found] = await parsed(await this.#send(`${this.#path(repository, 'pulls')}?${query}`), isPullRequestList);
    return found && pullRequestOf(found);
  }

  async openPullRequest(repository: string, proposal: Proposal): Promise<PullRequest> {
    const response = await this.#send(this.#path(repository, 'pulls'), { ...proposal, maintainer_can_modify: true });
    return pullRequestOf(await parsed(response, isPullRequest));
  }

  /** Asks for reviews of a pull request. A reviewer is `user` or `organisation/team`. */
  async requestReviews(repository: string, { number }: PullRequest, reviewers: readonly string[]): Promise<void> {
    const response = await this.#send(this.#path(repository, `pulls/${number}/requested_reviewers`), {
      reviewers: reviewers.filter((each) => !each.includes('/')),
      team_reviewers: reviewers.flatMap((each) => each.split('/').slice(1)),
    });
    await response.discard();
  }

  #path(repository: string, rest: string): string {
    return `${this.#root}/repos/${repository}/${rest}`;
  }

  async #send(target: string | URL, body?: object): Promise<HttpResponse> {
    const request: HttpRequest = {
      method: body ? 'POST' : 'GET',
      headers: { accept: 'application/vnd.github+json', 'content-type': body && 'application/json' },
      body: body && JSON.stringify(body),
      signal: this.#signal,
    };
    const credential = this.#token === undefined ? undefined : { bearerToken: this.#token };
    const response = await this.#connection.send(target, request, { credential, scopes: [] });
    if (response.ok) return response;
    const { message, errors } = await response
      .json(MAX_RESPONSE_BYTES)
      .catch(() => ({ message: undefined, errors: undefined }));
    const words = [message, errors].filter(Boolean).map((part) => JSON.stringify(part).slice(0, 500));
    throw new Error(
      [`GitHub answered ${request.method} ${response.url.pathname} with ${response.status}`, ...words].join(' '),
    );
  }
}

async function parsed<T>(response: HttpResponse, isValid: (value: unknown) => value is T): Promise<T> {
  const body: unknown = await response.json(MAX_RESPONSE_BYTES);
  if (!isValid(body)) throw response.broken("the response does not have the form of GitHub's API");
  return body;
}

function pullRequestOf({ number, html_url: url }: PullRequestBody): PullRequest {
  return { number, url };
}

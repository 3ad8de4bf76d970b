import { text } from 'node:stream/consumers';
import { serve } from '../../support/http.ts';

export interface Release {
  tag_name: string;
  draft?: boolean;
  prerelease?: boolean;
}

const PAGE_SIZE = 2;

/** The releases and pull requests of GitHub's REST API, below /api/v3. Releases are by repository, newest first. */
export async function startGitHub(releases: Record<string, Release[]> = {}) {
  const pulls: any[] = [];
  const token = 'test-token';

  function answer(method: string, url: URL, body: any): [status: number, body: unknown, link?: string] {
    const [, repository = '', route = ''] = /^\/api\/v3\/repos\/([^/]+\/[^/]+)\/(.*)$/.exec(url.pathname) ?? [];
    const list = releases[repository];
    if (list && route === 'releases/latest') return [200, list.find((each) => !each.draft && !each.prerelease)];
    if (list && route === 'releases') {
      const page = Number(url.searchParams.get('page') ?? 1);
      const link = page * PAGE_SIZE < list.length ? `<${url.pathname}?page=${page + 1}>; rel="next"` : undefined;
      return [200, list.slice((page - 1) * PAGE_SIZE, page * PAGE_SIZE), link];
    }
    if (route === 'pulls' && method === 'GET') {
      return [200, pulls.filter(({ head }) => url.searchParams.get('head') === `${repository.split('/')[0]}:${head}`)];
    }
    if (route === 'pulls') {
      pulls.push({ ...body, number: pulls.length + 1, html_url: `https://github.example/pull/${pulls.length + 1}` });
      return [201, pulls.at(-1)];
    }
    const pull = pulls.find(({ number }) => route === `pulls/${number}/requested_reviewers`);
    return pull ? [201, Object.assign(pull, body)] : [404, { message: 'Not Found' }];
  }

  const { url } = await serve((request, response) => {
    void text(request).then((sent) => {
      const allowed = request.method === 'GET' || request.headers.authorization === `Bearer ${token}`;
      const [status, body, link] = allowed
        ? answer(request.method!, new URL(request.url!, url), sent && JSON.parse(sent))
        : [401, { message: 'Bad credentials' }];
      response.writeHead(status, link ? { link } : {}).end(JSON.stringify(body));
    });
  });
  return { pulls, env: { GITHUB_API_URL: `${url}/api/v3`, GITHUB_TOKEN: token, GITHUB_REPOSITORY: 'team/mirror' } };
}

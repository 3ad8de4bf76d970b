import { parseDuration } from '../lib/go/duration.ts';
import { type CloudOptions, cloudLogin } from '../lib/oci/cloud/login.ts';
import { askHelper, serverOfRegistry } from '../lib/oci/docker-config.ts';
import type { Login, LoginSource } from '../lib/oci/login.ts';
import type { HostSettings } from './model.ts';

const FAILED_HELPER_PAUSE_MS = 5000;

/** The login that a host's settings give. Undefined when they say nothing of one. */
export function loginSource(
  registry: string,
  host: HostSettings,
  env: NodeJS.ProcessEnv | undefined,
  cloud?: CloudOptions,
): LoginSource | undefined {
  if (host.anonymous) return async () => undefined;
  const written = writtenLogin(host);
  if (written) return async () => written;
  if (!env) return undefined;
  if (host.credHelper) {
    const server = host.credHost || serverOfRegistry(registry);
    const { credHelper } = host;
    return remembered(() => askHelper(credHelper, server, env), parseDuration(host.credExpire || '1h'));
  }
  return host.cloud && cloudLogin(host.cloud, registry, { ...cloud, googleKey: googleKey(host.cloudKey) });
}

function writtenLogin({ user, pass, token, bearerToken }: HostSettings): Login | undefined {
  if (bearerToken) return { bearerToken };
  if (token) return { identityToken: token };
  return user && pass ? { username: user, password: pass } : undefined;
}

function googleKey(key: string | undefined): string | undefined {
  return !key || key.trimStart().startsWith('{') ? key : Buffer.from(key, 'base64').toString();
}

function remembered(ask: LoginSource, lifeMs: number): LoginSource {
  let answer: Promise<Login | undefined> | undefined;
  let until = 0;
  return () => {
    if (answer && performance.now() < until) return answer;
    until = Number.POSITIVE_INFINITY;
    answer = ask();
    answer.then(
      () => (until = performance.now() + lifeMs),
      () => (until = performance.now() + FAILED_HELPER_PAUSE_MS),
    );
    return answer;
  };
}

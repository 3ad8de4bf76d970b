import type { CheckResult } from '../../lib/control/api.ts';
import { cloudOf } from '../../lib/oci/cloud/provider.ts';
import type { RepositoryName } from '../../lib/oci/reference.ts';

/** What is known of who may pull a repository. */
export interface Evidence {
  readonly name: RepositoryName;
  /** What upstream says of each of its images. */
  readonly checks: readonly CheckResult[];
  /** kuik had no credential for it. */
  readonly anonymous: boolean;
  /** The user has named it with --public. */
  readonly named: boolean;
  /** Of its images that the cache holds already, if there are any. */
  readonly stored: 'public' | 'private' | undefined;
}

/**
 * - `upstream`: its registry goes on deciding, as for any other image.
 * - `publish`: anyone may pull it from now on.
 * - `closed`: nobody may, until its registry approves someone.
 */
export type Access = 'upstream' | 'publish' | 'closed';

/** Publishing is for good, so it takes both that upstream cannot judge and that nothing hints at a credential. */
export function decideAccess({ name, checks, anonymous, named, stored }: Evidence): Access {
  if (named) return 'publish';
  if (stored === 'public' || checks.some((check) => 'digest' in check)) return 'upstream';
  const gone = checks.every(
    (check) => 'failure' in check && ['NotFound', 'Unreachable'].includes(check.failure.reason),
  );
  // kuik logs in to the clouds' registries with no secret.
  return gone && anonymous && !cloudOf(name.registry) && !stored ? 'publish' : 'closed';
}

/**
 * The native sync file: regsync's, plus keys (marked "Added") for what only other tools can say. Every format is read
 * into this. It is plain data as it would be written, so durations, patterns and templates are still text.
 */

/** Says where a step, a host or one of their keys was written, such as `sync.yaml:12: sync[3].target`. */
export type Locate = (...keys: readonly (string | number)[]) => string;

export interface SyncFile {
  readonly creds?: readonly Host[];
  readonly defaults?: Defaults;
  readonly sync: readonly Step[];
}

/** How to reach a registry. The credential and PEM keys are Go templates. */
export interface HostSettings {
  readonly hostname?: string;
  readonly user?: string;
  readonly pass?: string;
  /** An identity token. */
  readonly token?: string;
  readonly credHelper?: string;
  readonly credExpire?: string;
  readonly credHost?: string;
  /** Added: `optional` is unverified HTTPS, or HTTP where the registry speaks no TLS. */
  readonly tls?: 'enabled' | 'insecure' | 'disabled' | 'optional';
  readonly regcert?: string;
  readonly clientCert?: string;
  readonly clientKey?: string;
  readonly mirrors?: readonly string[];
  readonly priority?: number;
  readonly pathPrefix?: string;
  readonly blobChunk?: number;
  readonly blobMax?: number;
  readonly reqPerSec?: number;
  readonly reqConcurrent?: number;
  /** This key has no effect, because Larder always asks for a token per repository. */
  readonly repoAuth?: boolean;
  readonly apiOpts?: Readonly<Record<string, string>>;
  /** Added: an access token that is sent as it is. */
  readonly bearerToken?: string;
  /** Added: use no credential, whatever Docker's configuration or another entry says. */
  readonly anonymous?: boolean;
  /** Added: a directory of `*.crt` CAs and a `*.cert` and `*.key` pair. It need not exist. */
  readonly certDir?: string;
  /** Added: get the credential from this cloud's usual credentials. */
  readonly cloud?: 'aws' | 'google' | 'azure';
  /** Added: a Google service account's JSON key, or base64 of it, to use in place of the usual credentials. */
  readonly cloudKey?: string;
  /** Added: create a missing ECR repository before pushing to it. */
  readonly createRepositories?: boolean;
}

export interface Host extends HostSettings {
  /**
   * The registry's host, as a template. Added: with a path, the entry covers the repositories below it, and the longest
   * path wins.
   */
  readonly registry: string;
  readonly at?: Locate;
}

/** Patterns are RE2, between `^` and `$` with no group around them. Deny beats allow; an empty list passes all. */
export interface NameFilter {
  readonly allow?: readonly string[];
  readonly deny?: readonly string[];
}

export type VersionGrammar = 'regclient' | 'blang' | 'masterminds';

export interface TagSet extends NameFilter {
  /** Version ranges. A tag must be in one of them. */
  readonly semverRange?: readonly string[];
  /** Added: whose syntax the ranges have. The default is `regclient`. */
  readonly semverGrammar?: VersionGrammar;
}

/** Added: narrows the chosen tags. Those of `tagList` are exempt from the patterns, but not from `latest`. */
export interface Keep {
  /** Patterns that a tag must all match. */
  readonly all?: readonly string[];
  readonly none?: readonly string[];
  /**
   * Keeps the highest N versions and every tag that is not a version. If no tag is a version, it keeps the last N in
   * string order.
   */
  readonly latest?: number;
}

/** Added: how a `registry` step finds its repositories. */
export interface Lister {
  readonly type?: 'catalog' | 'dockerhub' | 'index';
  readonly search?: string;
  /** The most repositories to list. There is no limit unless it is positive. */
  readonly maxItems?: number;
  /** How long a server keeps the list. */
  readonly cacheDuration?: string;
}

export interface ReferrerFilter {
  readonly artifactType?: string;
  readonly annotations?: Readonly<Record<string, string>>;
}

/** The settings that both `defaults` and a step may have. A step's own value wins. */
export interface StepSettings {
  /** A template for a tag or reference that keeps what is about to be overwritten. */
  readonly backup?: string;
  readonly interval?: string;
  readonly schedule?: string;
  readonly ratelimit?: { readonly min?: number; readonly retry?: string };
  readonly digestTags?: boolean;
  readonly referrers?: boolean;
  readonly referrerFilters?: readonly ReferrerFilter[];
  readonly referrerSource?: string;
  readonly referrerTarget?: string;
  readonly fastCheck?: boolean;
  readonly forceRecursive?: boolean;
  readonly includeExternal?: boolean;
  readonly mediaTypes?: readonly string[];
  /** Added: what to do when the target tag has other content. The default is `overwrite`. */
  readonly existing?: 'overwrite' | 'leave' | 'fail';
  /**
   * Added: keeps the children that match an `os[:version]` and an `arch[:variant]`, in a new index. An empty list or
   * field passes. An image with nothing left is skipped.
   */
  readonly platformFilter?: { readonly os?: readonly string[]; readonly arch?: readonly string[] };
  /** Added: also tags each platform's manifest `TAG-<arch>[lower variant]`, or `TAG-<arch>-windows-<os version>`. */
  readonly platformTags?: boolean;
  /** Added: overrides the `creds` entry for the source or the target alone. */
  readonly sourceCreds?: HostSettings;
  readonly targetCreds?: HostSettings;
}

export interface Defaults extends StepSettings {
  /** How many images are copied at once. Steps that touch the same tags keep their order whatever this says. */
  readonly parallel?: number;
  readonly skipDockerConfig?: boolean;
  readonly userAgent?: string;
  /** Added: stop at the first failure. Unless `parallel` is set, images then go strictly one after another. */
  readonly abortOnError?: boolean;
  /** Added: how many times an image is retried after a transient failure. */
  readonly retries?: number;
  /**
   * Added: what a server runs at its start. `missing`, the default, copies the absent tags of scheduled steps. `all`
   * runs every step in full, starting with the unscheduled ones, and exits afterwards if no step has a schedule.
   */
  readonly onStart?: 'missing' | 'all';
  readonly at?: Locate;
}

export interface Step extends StepSettings {
  /** An image reference or `ocidir://path[:tag]`. Both `source` and `target` are templates. */
  readonly source: string;
  /** An image target with no tag means `latest`, unless the source has only a digest, which the target then takes. */
  readonly target: string;
  readonly type: 'image' | 'repository' | 'registry';
  /** Added: labels the step's results. */
  readonly name?: string;
  readonly tags?: TagSet;
  /** Further sets of tags, which add to `tags`. With no set and no `tagList`, every tag is chosen. */
  readonly tagSets?: readonly TagSet[];
  /** Added: `tag`, `tag@digest` or `digest`, chosen with no listing. */
  readonly tagList?: readonly string[];
  readonly keep?: Keep;
  /** Added: new names for the chosen tags, paired by position. The counts must be equal. */
  readonly targetTags?: readonly string[];
  readonly repos?: NameFilter;
  /** Added: replaces every match in `/<repository>` before that is put after a `registry` step's target. */
  readonly rename?: { readonly pattern: string; readonly replacement: string };
  readonly lister?: Lister;
  /** Puts this platform's manifest under the target tag. `local` is this machine's. */
  readonly platform?: string;
  /** Keeps these children in a new index. An empty string stands for children with no platform. */
  readonly platforms?: readonly string[];
  readonly at?: Locate;
}

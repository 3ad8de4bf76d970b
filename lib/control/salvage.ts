/** The control call that stores an image which only nodes still have. */
import type { PasswordCredential } from '../oci/credential.ts';
import type { Digest } from '../oci/digest.ts';

/** A pod that serves one node's content by digest. */
export interface NodeReader {
  readonly node: string;
  /** Its host and port, the CA of its certificate, and the password that it takes. */
  readonly address: string;
  readonly ca: string;
  readonly token: string;
}

export interface SalvageDetails {
  /** The digest that pods run under the image's name. */
  readonly digest: Digest;
  /** The namespaces of those pods, and the platforms of their nodes. */
  readonly namespaces: readonly string[];
  readonly platforms: readonly string[];
  /** The credentials of those namespaces' pods, where a pod can present no token. They open the image too. */
  readonly owners?: readonly { readonly namespace: string; readonly credentials: readonly PasswordCredential[] }[];
  /** With none, the image is stored only if its parts can all be had elsewhere. */
  readonly readers: readonly NodeReader[];
}

/** How an image came to be stored without upstream's approval. */
export interface Salvaged {
  /** The nodes that gave a part of it. */
  readonly nodes: readonly string[];
  /** The namespaces that were running it, whose pods may pull it. */
  readonly namespaces: readonly string[];
}

/** One manifest or blob of an image, and where it is. */
export interface Part {
  readonly kind: 'index' | 'manifest' | 'config' | 'layer';
  readonly digest: Digest;
  readonly size?: number;
  /** The nodes that have it. */
  readonly nodes: readonly string[];
  /** Whether the store, upstream or a mirror has it. */
  readonly elsewhere: boolean;
}

/** What was found of an image that cannot be completed. Parts that only a missing manifest names are unknown. */
export interface Survey {
  readonly parts: readonly Part[];
  /** What went wrong with a node, such as a damaged file, by the node's name. */
  readonly errors: Readonly<Record<string, string>>;
}

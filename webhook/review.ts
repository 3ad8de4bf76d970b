import type { Operation } from 'fast-json-patch';
import type { Pod } from '../lib/rewrite/pod.ts';

/** A pod as the API server sent it. It holds more than these fields, and all of it must survive. */
export interface AdmittedPod extends Pod {
  readonly metadata?: Pod['metadata'] & { readonly creationTimestamp?: string; readonly deletionTimestamp?: string };
  readonly status?: { readonly phase?: string };
}

export interface AdmissionRequest {
  readonly uid: string;
  readonly kind?: { readonly kind?: string };
  readonly operation?: string;
  readonly subResource?: string;
  readonly namespace?: string;
  readonly dryRun?: boolean;
  readonly userInfo?: { readonly username?: string };
  readonly object?: AdmittedPod | null;
  readonly oldObject?: AdmittedPod | null;
}

export interface AdmissionReview {
  readonly apiVersion: string;
  readonly request: AdmissionRequest;
}

/** What the webhook has to say about a request. It has no way to refuse one. */
export interface Mutation {
  readonly patch: readonly Operation[];
  /** Shown to whoever made the request. */
  readonly warnings: readonly string[];
}

export const UNCHANGED: Mutation = { patch: [], warnings: [] };

/** Reads version v1, or v1beta1 which has the same shape. Throws a `SyntaxError`. */
export function parseReview(body: string): AdmissionReview {
  const review = JSON.parse(body) as Partial<AdmissionReview> | null;
  if (typeof review?.request?.uid !== 'string') throw new SyntaxError('it has no request.uid');
  return { apiVersion: review.apiVersion ?? 'admission.k8s.io/v1', request: review.request };
}

export function formatAnswer({ apiVersion, request }: AdmissionReview, { patch, warnings }: Mutation): string {
  const response = {
    uid: request.uid,
    allowed: true,
    ...(patch.length > 0 && { patchType: 'JSONPatch', patch: Buffer.from(JSON.stringify(patch)).toString('base64') }),
    ...(warnings.length > 0 && { warnings: warnings.map((warning) => `Larder: ${warning}`) }),
  };
  return JSON.stringify({ apiVersion, kind: 'AdmissionReview', response });
}

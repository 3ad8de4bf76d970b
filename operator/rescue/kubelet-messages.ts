/**
 * The kubelet reports a failed pull only as the container runtime's error text, so this file has to read that text.
 * Anything that the cache can tell is asked of the cache instead.
 */

/** Runtimes quote the image, with `latest` filled in and without the tag beside a digest. */
export function namesImage(message: string, image: string): boolean {
  return [image, `${image}:latest`, image.replace(/:[^:/@]+@/, '@')].some((name) => message.includes(`"${name}"`));
}

/** Whether the proxy answered with a status that it gives when upstream has failed it. */
export function isUpstreamFailure(message: string): boolean {
  return /\b(?:429|50[234]) [A-Z]/.test(message);
}

/** Whether the runtime never reached the proxy: it could not connect, used an HTTP proxy, or insisted on HTTPS. */
export function isConnectionFailure(message: string): boolean {
  return /dial tcp (?:127\.0\.0\.1|\[::1\]):\d+:|proxyconnect|server gave HTTP response to HTTPS client/.test(message);
}

/** Whether the node's image policy rejected the image. During the back-off, only the message still says so. */
export function isSignatureFailure(reason: string, message: string): boolean {
  return /SignatureValidationFailed|Source image rejected/.test(`${reason} ${message}`);
}

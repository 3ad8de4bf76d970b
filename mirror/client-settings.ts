import { certificatesIn } from '../lib/config/certificate-directories.ts';
import type { HostSettings as ClientSettings } from '../lib/oci/client.ts';
import type { HostSettings } from './model.ts';

const TLS: Record<NonNullable<HostSettings['tls']>, ClientSettings> = {
  enabled: {},
  insecure: { insecure: true },
  disabled: { plainHttp: true },
  optional: { insecure: true, plainHttp: 'fallback' },
};

function positive(value: number | undefined): number | undefined {
  return value !== undefined && value > 0 ? value : undefined;
}

/** Converts a host's connection settings into those of the registry client. */
export function clientSettings(host: HostSettings, base: ClientSettings): ClientSettings {
  const directory = certificatesIn(host.certDir ? [host.certDir] : []);
  const { clientCert: cert, clientKey: key } = host;
  const own: ClientSettings = {
    ...(base.plainHttp === true ? {} : TLS[host.tls ?? 'enabled']),
    endpoint: host.hostname,
    ca: [...(base.ca ?? []), ...directory.ca, ...(host.regcert ? [host.regcert] : [])],
    clientCertificate: cert && key ? { cert, key } : directory.clientCertificate,
    requestsPerSecond: positive(host.reqPerSec),
    chunkSize: positive(host.blobChunk),
    chunkAbove: positive(host.blobMax),
    disableHead: host.apiOpts?.disableHead === 'true' || undefined,
  };
  return { ...base, ...Object.fromEntries(Object.entries(own).filter(([, value]) => value !== undefined)) };
}

import { ClientSecretCredential, DefaultAzureCredential, type TokenCredential } from '@azure/identity';
import { BlobServiceClient, newPipeline, StorageSharedKeyCredential } from '@azure/storage-blob';
import type { Environment } from '../../../lib/oci/http/proxy-env.ts';
import { agentOf, agentsFor, type BucketClient, type Parameters, textOf } from './client.ts';

export function connect(parameters: Parameters, env: Environment): BucketClient {
  const realm = textOf(parameters.realm) ?? 'core.windows.net';
  const endpoint = new URL(textOf(parameters.serviceurl) ?? `https://${textOf(parameters.accountname)}.blob.${realm}`);
  const agents = agentsFor(endpoint, env, parameters);
  // By default the library waits for seconds before it tries again, while writes are paused.
  const pipeline = newPipeline(credentialOf(parameters), { retryOptions: { retryDelayInMs: 200 } });
  pipeline.factories.push({
    create: (next) => ({
      sendRequest: (request) => next.sendRequest(Object.assign(request, { agent: agentOf(agents, endpoint) })),
    }),
  });
  const container = new BlobServiceClient(endpoint.href, pipeline).getContainerClient(
    textOf(parameters.container) ?? '',
  );

  return {
    agents,
    batch: 1,
    async list(prefix, continuationToken, abortSignal) {
      const pages = container.listBlobsFlat({ prefix, abortSignal }).byPage({ continuationToken });
      const page = await pages.next();
      if (page.done) throw new Error('a listing has no page');
      return {
        objects: page.value.segment.blobItems.map(({ name, properties }) => ({
          name,
          size: properties.contentLength ?? 0,
          modified: properties.lastModified,
        })),
        next: page.value.continuationToken || undefined,
      };
    },
    async remove(names, abortSignal) {
      for (const name of names) await container.getBlobClient(name).deleteIfExists({ abortSignal });
    },
  };
}

function credentialOf(parameters: Parameters): StorageSharedKeyCredential | TokenCredential {
  const given = Object.entries({ ...parameters, ...(parameters.credentials as Parameters | undefined) });
  // Distribution matches these names in any case.
  const field = (name: string): string => textOf(given.find(([key]) => key.toLowerCase() === name)?.[1]) ?? '';
  if (field('type') === 'shared_key') return new StorageSharedKeyCredential(field('accountname'), field('accountkey'));
  if (field('type') !== 'client_secret') return new DefaultAzureCredential();
  return new ClientSecretCredential(field('tenantid'), field('clientid'), field('secret'));
}

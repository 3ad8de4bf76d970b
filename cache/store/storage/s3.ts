import { hash } from 'node:crypto';
import {
  AbortMultipartUploadCommand,
  DeleteObjectsCommand,
  ListMultipartUploadsCommand,
  ListObjectsV2Command,
  S3Client,
} from '@aws-sdk/client-s3';
import { defaultProvider } from '@aws-sdk/credential-provider-node';
import type { Environment } from '../../../lib/oci/http/proxy-env.ts';
import { agentsFor, type BucketClient, isTrue, type Parameters, textOf } from './client.ts';

export function connect(parameters: Parameters, env: Environment): BucketClient {
  const [Bucket, region, given] = [parameters.bucket, parameters.region, parameters.regionendpoint].map(textOf);
  const scheme = isTrue(parameters.secure ?? true) ? 'https' : 'http';
  const endpoint = given && (given.includes('://') ? given : `${scheme}://${given}`);
  const forcePathStyle = isTrue(parameters.forcepathstyle);
  const ofAws = `${scheme}://${forcePathStyle ? '' : `${Bucket}.`}s3.${region}.amazonaws.com`;
  const agents = agentsFor(new URL(endpoint ?? ofAws), env, parameters, env.AWS_CA_BUNDLE);
  const [accessKeyId, secretAccessKey] = [textOf(parameters.accesskey), textOf(parameters.secretkey)];
  // Distribution's library sends its calls for STS to the storage's endpoint too.
  const clientConfig = { region, endpoint, requestHandler: agents };
  const s3 = new S3Client({
    ...clientConfig,
    credentials: accessKeyId && secretAccessKey ? { accessKeyId, secretAccessKey } : defaultProvider({ clientConfig }),
    forcePathStyle,
    tls: scheme === 'https',
    useDualstackEndpoint: !endpoint && isTrue(parameters.usedualstack),
    useFipsEndpoint: !endpoint && isTrue(parameters.usefipsendpoint),
  });

  /** The parts of an upload that was never completed are in no listing of objects, and are billed all the same. */
  async function abortParts(startedAt: string, abortSignal: AbortSignal): Promise<void> {
    const Prefix = startedAt.replace(/startedat$/, 'data');
    const { Uploads = [] } = await s3.send(new ListMultipartUploadsCommand({ Bucket, Prefix }), { abortSignal });
    for (const { Key, UploadId } of Uploads)
      await s3.send(new AbortMultipartUploadCommand({ Bucket, Key, UploadId }), { abortSignal });
  }

  return {
    agents,
    batch: 1000,
    async list(Prefix, ContinuationToken, abortSignal) {
      const page = await s3.send(new ListObjectsV2Command({ Bucket, Prefix, ContinuationToken }), { abortSignal });
      if (page.IsTruncated && !page.NextContinuationToken) throw new Error('a listing is cut short, with no way on');
      return {
        objects: (page.Contents ?? []).map(({ Key = '', Size = 0, LastModified }) => ({
          name: Key,
          size: Size,
          modified: LastModified,
        })),
        next: page.IsTruncated ? page.NextContinuationToken : undefined,
      };
    },
    async remove(names, abortSignal) {
      for (const name of names) if (name.endsWith('/startedat')) await abortParts(name, abortSignal);
      const command = new DeleteObjectsCommand({
        Bucket,
        Delete: { Objects: names.map((Key) => ({ Key })), Quiet: true },
      });
      command.middlewareStack.add((next) => (call) => next({ ...call, request: withMd5(call.request as Request) }), {
        step: 'build',
        priority: 'low',
      });
      const { Errors = [] } = await s3.send(command, { abortSignal });
      const refusal = Errors.find(({ Code }) => Code !== 'NoSuchKey');
      if (refusal) throw new Error(`${refusal.Code}: ${refusal.Message} (${refusal.Key})`);
    },
  };
}

interface Request {
  headers: Record<string, string>;
  readonly body: string | Uint8Array;
}

/** Many servers other than AWS know only the checksum that Distribution sends, and refuse the library's newer one. */
function withMd5(request: Request): Request {
  const others = Object.entries(request.headers).filter(([name]) => !/^x-amz-(sdk-)?checksum-/i.test(name));
  request.headers = { ...Object.fromEntries(others), 'content-md5': hash('md5', request.body, 'base64') };
  return request;
}

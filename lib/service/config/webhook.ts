import Type from 'typebox';
import { List, Section, Text } from './fields.ts';

export const Webhook = Section('Which images the webhook sends through the cache.', {
  caching: Type.Boolean({ default: true, description: 'Off, the webhook applies the rewrite rules alone.' }),
  ignoredNamespaces: List("Left alone, as are kube-system and Larder's own namespace.", Type.String()),
  ignoredImages: List('Images that one of these RE2 patterns matches are not cached.', Text('regexp')),
  acceptedImages: List(
    'When not empty, only images that one of these RE2 patterns matches are cached.',
    Text('regexp'),
  ),
  ignorePullPolicyAlways: Type.Boolean({ default: false, description: 'Skips containers with pull policy Always.' }),
});

export const Rewrite = Section('Rules that map one image to another, before caching.', {
  registry: Type.Optional(Type.String({ description: 'Sends every image to this registry.' })),
});

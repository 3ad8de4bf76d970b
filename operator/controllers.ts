import type { Config } from '../lib/service/config/schema.ts';
import { caching } from './caching.ts';
import { certificates } from './certificates/controller.ts';
import type { Context } from './context.ts';
import { imageMirrors } from './imagemirror/controller.ts';

/** Sets up controllers that share watches. Groups start apart, so one that cannot sync holds up no other. */
export type Group = (context: Context) => void;

const CONTROLLERS: readonly Group[] = [certificates, caching, imageMirrors];

/** A webhook-only install has no custom resources. */
export function groupsFor({ webhook }: Config): readonly Group[] {
  return webhook.caching ? CONTROLLERS : [certificates];
}

/** The settings that decide what is watched. When this changes, the groups are set up anew. */
export function shapeOf({ webhook, operator, proxy }: Config): string {
  return [webhook.caching, operator.secretAccess, proxy.mode, proxy.port].join();
}

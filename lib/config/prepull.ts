import Type from 'typebox';
import { Section } from './fields.ts';

function Share(description: string, initial: string): Type.TString {
  return Type.String({
    pattern: '^([0-9]{1,2}%|[0-9]+([.][0-9]+)?([kMGTP]|[KMGTP]i)?)$',
    description,
    default: initial,
  });
}

export const PrePull = Section('Pulling images onto nodes before pods need them.', {
  rollouts: Type.Boolean({
    default: true,
    description: "Pulls a rollout's images onto the nodes that it has yet to reach. A Deployment must opt in.",
  }),
  pools: Type.Boolean({ default: true, description: 'Acts on `spec.prePull` of CachedImages.' }),
  maxNodes: Type.Integer({ minimum: 1, default: 20, description: 'How many nodes may pre-pull at once.' }),
  diskReserve: Share("How much of a node's image disk must stay free, as a share or a size.", '15%'),
  diskBudget: Share("How much of a node's disk the images of pools may hold, as a share or a size.", '30%'),
  exposePrivateImages: Type.Boolean({
    default: false,
    description: 'Whether pools put private images on nodes before Kubernetes 1.35, where any pod can then run them.',
  }),
});

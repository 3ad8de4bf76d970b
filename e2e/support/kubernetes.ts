import { kubernetesVersion } from '../../scripts/paths.ts';

export const kubernetesMinor = Number(kubernetesVersion.split('.')[1]);

/** Features that are on by default from 1.35, with the first version in which each works well enough to test. */
const EARLY_FEATURES = { ImageVolume: 33, KubeletEnsureSecretPulledImages: 34 };

/** The features to turn on, so that an older version behaves like a current one. */
export const earlyFeatures = Object.entries(EARLY_FEATURES)
  .filter(([, since]) => since <= kubernetesMinor && kubernetesMinor < 35)
  .map(([name]) => name);

/** The value of `--feature-gates` for those. */
export const featureGates = earlyFeatures.map((name) => `${name}=true`).join();

/** Older versions drop a pod's image volumes, so the tests of those are reported as skipped there. */
export const hasImageVolumes = kubernetesMinor >= EARLY_FEATURES.ImageVolume;

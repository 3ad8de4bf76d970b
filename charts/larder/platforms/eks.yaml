# Amazon EKS. Mirror mode works on Amazon Linux 2023, and not on Bottlerocket.
registry:
  podAnnotations:
    # Karpenter would otherwise wipe a store that has no volume each time it consolidates nodes.
    karpenter.sh/do-not-disrupt: "true"

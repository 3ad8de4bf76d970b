# Amazon EKS with an overlay network, such as Calico or Cilium. Its control plane cannot reach pods' own addresses.
controllers:
  webhook:
    hostNetwork: true

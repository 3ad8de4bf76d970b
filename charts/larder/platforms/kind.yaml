# kind and minikube. Their nodes share a workstation's disk, and their kubelets do not evict for it.
cache:
  diskReserve: 1Gi
  resources:
    requests:
      ephemeral-storage: 0 # a rootless node reports none

# Azure Kubernetes Service. Both modes work with the default directory.
proxy:
  containerdFallbackDir: "" # containerd's config_path has one root there

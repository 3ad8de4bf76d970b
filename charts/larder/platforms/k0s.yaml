# k0s. Mirror mode needs containerd's config_path set in a file under /etc/k0s/containerd.d.
proxy:
  containerdFallbackDir: ""

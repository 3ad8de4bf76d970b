# RKE2. The directory matters only in mirror mode.
proxy:
  containerdHostsDir: /var/lib/rancher/rke2/agent/etc/containerd/certs.d

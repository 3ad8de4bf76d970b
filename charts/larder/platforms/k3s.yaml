# k3s, and k3d. The directory matters only in mirror mode.
proxy:
  containerdHostsDir: /var/lib/rancher/k3s/agent/etc/containerd/certs.d

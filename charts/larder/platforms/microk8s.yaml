# MicroK8s. The directory matters only in mirror mode.
proxy:
  containerdHostsDir: /var/snap/microk8s/current/args/certs.d

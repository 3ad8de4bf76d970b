# Talos Linux. The directory matters only in mirror mode.
proxy:
  containerdHostsDir: /etc/cri/conf.d/hosts

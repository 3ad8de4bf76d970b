# Google Kubernetes Engine, in Standard mode.
proxy:
  mode: rewrite # the nodes' inline mirror for Docker Hub excludes hosts files
mirrors:
  docker.io:
    - host: mirror.gcr.io # the mirror that the nodes use themselves

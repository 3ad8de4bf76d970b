apiVersion: v2
name: larder
description: Keeps a copy of every container image that a Kubernetes cluster uses
type: application
version: 0.1.0
appVersion: 0.1.0
# Distribution runs as a native sidecar.
kubeVersion: ">=1.29.0-0"
keywords: [registry, cache, images, kube-image-keeper]
annotations:
  artifacthub.io/license: Apache-2.0

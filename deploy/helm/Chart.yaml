apiVersion: v2
name: mlipd
description: A gRPC server for machine-learned interatomic potentials
version: 0.1.0
appVersion: 0.1.0
# For gRPC probes, and for the eviction of pods that are not ready.
kubeVersion: ">=1.27.0-0"

apiVersion: v1
kind: Namespace
metadata:
  name: d1sync-cache
  labels: {pod-security.kubernetes.io/enforce: restricted}

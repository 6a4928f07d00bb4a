# A site cache, in any cluster: it needs no coordinator beside it. It needs the Secret
# d1sync-cache-tls, with tls.crt, tls.key and ca.crt. Change the values marked "yours".
# See docs/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

namespace: d1sync-cache

resources:
  - namespace.yaml
  - cache.yaml

images:
  - {name: d1sync, newName: d1sync, newTag: 0.1.0} # yours

# Any flag can be set here. A change to either restarts the pod.
configMapGenerator:
  - name: d1sync-cache-settings
    literals:
      - D1SYNC_COORDINATOR=https://cn.example.org # yours
      # Below the claim, which also holds evicted files until their readers have ended.
      - D1SYNC_MAX_SIZE=400GiB
  - name: d1sync-cache-repositories
    files: [repositories.toml]

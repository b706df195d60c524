# Two routers and two shards of three replicas. docs/kubernetes.md says how to install them.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: allot

resources:
  - router.yaml
  - shard-0
  - shard-1

# The same image under two names, so that replicas can be upgraded before routers.
images:
  - { name: allot-shard, newName: registry.example.com/allot, newTag: "1" }
  - { name: allot-router, newName: registry.example.com/allot, newTag: "1" }

configMapGenerator:
  - name: allot-cluster
    files: [cluster.toml]
    # Running servers need no new file, so a change to it must not restart them.
    options: { disableNameSuffixHash: true }

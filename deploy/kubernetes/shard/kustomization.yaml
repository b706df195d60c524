# What all shards have in common. Each folder shard-N adds its number to the names, and the label
# app.kubernetes.io/instance to the pods and to every selector.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [shard.yaml]

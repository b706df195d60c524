apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../shard]
nameSuffix: "-1"
labels:
  - pairs: { app.kubernetes.io/instance: allot-shard-1 }
    includeSelectors: true

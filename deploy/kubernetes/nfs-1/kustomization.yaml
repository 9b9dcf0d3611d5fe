apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../gateway]
nameSuffix: "-1"
labels:
  - pairs:
      app.kubernetes.io/instance: nfs-1
    includeSelectors: true

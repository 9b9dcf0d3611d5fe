# docs/containers.md says what to edit, and how to make the two secrets.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: abegate
resources:
  - namespace.yaml
  - nfs-0
  - nfs-1
  - policy.yaml
  - network-policy.yaml
  - storage.yaml
configMapGenerator:
  - name: abegate
    files: [abegate.toml]
images:
  - name: abegate
    newName: abegate # Where you pushed it.
    newTag: 0.1.0

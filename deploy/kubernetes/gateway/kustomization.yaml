# One service address. nfs-0 and nfs-1 each make a copy.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [deployment.yaml, service.yaml]

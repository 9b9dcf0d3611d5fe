apiVersion: v1
kind: Namespace
metadata:
  name: abegate
  labels:
    pod-security.kubernetes.io/enforce: restricted

apiVersion: v1
kind: Service
metadata:
  name: nfs
spec:
  # A NodePort or a LoadBalancer may give strangers a node's address, which `clients` trusts.
  type: ClusterIP
  selector:
    app.kubernetes.io/name: abegate
  ports:
    - {name: nfs, port: 2049, targetPort: nfs}
    - {name: policy, port: 7443, targetPort: policy}

# Each gateway's pod runs a replica of the policy service, and the replicas share the database.
# So whichever an administrator reaches has a gateway to run errands, and no gateway waits for
# another pod.
apiVersion: v1
kind: Service
metadata:
  name: policy
spec:
  type: ClusterIP
  selector:
    app.kubernetes.io/name: abegate
  ports:
    - {name: policy, port: 7443, targetPort: policy}
---
# A budget for each gateway would block every drain, since each has one pod.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: policy
spec:
  minAvailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: abegate

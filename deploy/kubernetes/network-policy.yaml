apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: abegate
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: abegate
  policyTypes: [Ingress, Egress]
  ingress:
    # The nodes, as in `clients`. A pod that reached this port could pose as any user.
    - from:
        - ipBlock: {cidr: 192.0.2.0/24}
      ports:
        - port: 2049
    - from:
        - namespaceSelector:
            matchLabels:
              abegate/admin: "true"
      ports:
        - port: 7443
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
      ports:
        - port: 9349
  egress:
    # DNS, Samba and PostgreSQL. In a domain add 88 (TCP and UDP) and 389.
    - ports:
        - {port: 53, protocol: UDP}
        - port: 53
        - port: 445
        - port: 5432

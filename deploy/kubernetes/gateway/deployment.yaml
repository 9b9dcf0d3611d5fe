# Not a StatefulSet, whose pod on a dead node is not replaced until somebody deletes it.
# If the old pod is alive after all, the new one shuts it out through the database.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: nfs
spec:
  # Only one gateway at a time may be behind a Service. For more, copy the folder nfs-1.
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/name: abegate
  template:
    metadata:
      labels:
        app.kubernetes.io/name: abegate
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      # The default of 300 seconds is longer than locks are kept for an absent gateway.
      tolerations:
        - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 5}
        - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 5}
      # Kustomize narrows a labelSelector's matchLabels to one instance, but not its expressions.
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchExpressions:
                    - {key: app.kubernetes.io/name, operator: In, values: [abegate]}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: gateway
          image: abegate
          args: [serve, --config, /etc/abegate/abegate.toml]
          env:
            - name: ABEGATE_SERVICE_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['app.kubernetes.io/instance']
            - name: PGPASSWORD
              valueFrom:
                secretKeyRef: {name: accounts, key: database-password}
          ports:
            - {name: nfs, containerPort: 2049}
            - {name: policy, containerPort: 7443}
            - {name: monitoring, containerPort: 9349}
          startupProbe:
            httpGet: {path: /livez, port: monitoring}
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /livez, port: monitoring}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 4
          readinessProbe:
            httpGet: {path: /readyz, port: monitoring}
            periodSeconds: 2
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: config, mountPath: /etc/abegate, readOnly: true}
            - {name: accounts, mountPath: /run/abegate/accounts, readOnly: true}
            - {name: policy-tls, mountPath: /run/abegate/policy-tls, readOnly: true}
            - {name: state, mountPath: /var/lib/abegate}
      volumes:
        - name: config
          configMap: {name: abegate}
        - name: accounts
          secret: {secretName: accounts, defaultMode: 288} # 0440
        - name: policy-tls
          secret: {secretName: policy-tls, defaultMode: 288}
        - name: state
          emptyDir: {sizeLimit: 256Mi}

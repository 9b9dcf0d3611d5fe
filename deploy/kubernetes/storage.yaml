# Both need csi-driver-nfs. The low timeo makes a node give up its connection to a dead pod sooner.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: abegate
provisioner: nfs.csi.k8s.io
parameters:
  server: nfs-0.abegate.svc.cluster.local
  share: /volumes
  subDir: ${pvc.metadata.namespace}-${pvc.metadata.name}-${pv.metadata.name}
  # SMB users may have files there too.
  onDelete: retain
reclaimPolicy: Delete
mountOptions: [nfsvers=4.2, hard, timeo=100, nosuid, nodev]
---
# The shares as they are, with a private view for each user: a node's pods share its caches.
apiVersion: v1
kind: PersistentVolume
metadata:
  name: abegate-by-user
spec:
  capacity:
    storage: 1Gi # Required, and not enforced.
  accessModes: [ReadWriteMany]
  persistentVolumeReclaimPolicy: Retain
  storageClassName: abegate-by-user
  mountOptions: [nfsvers=4.2, hard, timeo=100, nosuid, nodev]
  csi:
    driver: nfs.csi.k8s.io
    volumeHandle: nfs-1.abegate.svc.cluster.local#by-user#
    volumeAttributes:
      server: nfs-1.abegate.svc.cluster.local
      share: /by-user

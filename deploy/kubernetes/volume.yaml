# Holds the recipe, the incoming scenes and the archive. Its storage class must be one that many nodes can mount.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: tilespeckle-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 1Ti}

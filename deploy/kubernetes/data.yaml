# Checkpoints, input and output, at /data in every pod. Jobs that keep all three on S3 do not need it.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: tidewheel-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 50Gi

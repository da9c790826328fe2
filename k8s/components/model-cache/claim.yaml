apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: dlb-models, namespace: dlb}
spec:
  accessModes: [ReadWriteMany] # Add a storageClassName if the default class cannot do this.
  resources:
    requests: {storage: 100Gi}

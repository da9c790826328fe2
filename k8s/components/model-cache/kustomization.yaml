# One download for every server, which also outlives them. It needs ReadWriteMany storage.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [claim.yaml]
patches:
  - target: {kind: Deployment, labelSelector: app.kubernetes.io/name=dlb-server}
    patch: |
      apiVersion: apps/v1
      kind: Deployment
      metadata: {name: each}
      spec:
        template:
          spec:
            securityContext: {fsGroup: 2000, fsGroupChangePolicy: OnRootMismatch}
            volumes:
              - {name: models, emptyDir: null, persistentVolumeClaim: {claimName: dlb-models}}

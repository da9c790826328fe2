# Scales one cell's servers on its saturation. It needs KEDA, and the `prometheus` component.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [scaler.yaml]
configurations: [references.yaml]
patches: # Or each apply would undo the scaler's work.
  - target: {kind: Deployment, name: dlb-server}
    patch: |
      - {op: remove, path: /spec/replicas}

# A cell's roots and leaves, and the fleet file.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dlb
resources: [root.yaml, leaf.yaml, models.yaml, access.yaml]
labels:
  - pairs: {app.kubernetes.io/part-of: dlb, dlb/cell: main} # Routers take --cell from this label.
    includeTemplates: true
patches:
  - path: shared.yaml
    target: {kind: Deployment}
configMapGenerator:
  - name: dlb-fleet
    files: [fleet.yaml]
    options: {disableNameSuffixHash: true} # Routers follow the file, so a change needs no restart.

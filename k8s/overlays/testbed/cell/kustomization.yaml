# What the three cells share.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
components: [../../../components/gpu]
configMapGenerator:
  - {name: dlb-fleet, namespace: dlb, behavior: replace, files: [fleet.yaml], options: {disableNameSuffixHash: true}}
patches:
  - path: link.yaml

# What every cluster's cell shares: one fleet file, and leaves that are exposed over TLS.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [gateway.yaml]
configMapGenerator:
  - {name: dlb-fleet, namespace: dlb, behavior: replace, files: [fleet.yaml], options: {disableNameSuffixHash: true}}
patches:
  - path: tls.yaml

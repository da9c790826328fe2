# Routers before vLLM pods that already run. Name them in fleet.yaml and access.yaml.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../namespace, ../../base/routers, access.yaml]
components: [../../images]
configMapGenerator:
  - {name: dlb-fleet, namespace: dlb, behavior: replace, files: [fleet.yaml], options: {disableNameSuffixHash: true}}

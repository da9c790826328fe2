apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../../base/servers]
nameSuffix: -small
components:
  - ../../../components/gpu
  # - ../../../components/autoscaling
patches:
  - path: model.yaml
transformers: [../../../components/autoscaling/own-model]

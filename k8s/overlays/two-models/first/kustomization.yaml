# The routers, and the model in ../../../components/gpu/model.yaml.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../../base]
components:
  - ../../../components/gpu
  # - ../../../components/autoscaling
transformers: [../../../components/autoscaling/own-model]

# Makes a scaler follow only its own servers' model. List it under `transformers`, which run after your patches.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [transformer.yaml]

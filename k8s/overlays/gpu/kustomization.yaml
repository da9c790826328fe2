# One cell of vLLM on GPUs. The model is in ../../components/gpu/model.yaml.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../namespace, ../../base]
components:
  - ../../components/gpu
  # - ../../components/emulated
  # - ../../components/model-cache
  # - ../../components/httproute
  # - ../../components/ingress
  # - ../../components/prometheus
  # - ../../components/grafana
  # - ../../components/autoscaling
  - ../../images

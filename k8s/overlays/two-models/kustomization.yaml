# Two models behind the same routers. For a third, copy second/ and change its nameSuffix.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dlb
resources: [../../namespace, first, second]
components:
  # - ../../components/model-cache
  # - ../../components/httproute
  # - ../../components/prometheus
  # - ../../components/grafana
  - ../../images

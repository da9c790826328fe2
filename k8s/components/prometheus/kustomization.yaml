# A small Prometheus that scrapes the routers, with alerts.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [server.yaml]
configMapGenerator:
  - name: dlb-prometheus
    namespace: dlb
    files: [prometheus.yaml, alerts.yaml]

# The dashboard, labelled for the sidecar in Grafana's Helm chart. It can also be imported by hand.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
configMapGenerator:
  - name: dlb-dashboard
    namespace: dlb
    files: [dlb.json]
    options:
      disableNameSuffixHash: true
      labels: {grafana_dashboard: "1"}

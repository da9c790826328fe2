# A small Prometheus that scrapes the routers, with alerts.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [server.yaml]
configMapGenerator:
  - name: dlb-prometheus
    namespace: dlb
    files: [prometheus.yaml, alerts.yaml]
# KEDA calls from its own namespace, so it needs this one's name inside a URL. Kustomize warns that `vars` are
# deprecated, but only they are filled in after the `namespace` of an overlay that builds on this.
vars:
  - name: DLB_PROMETHEUS
    objref: {apiVersion: v1, kind: Service, name: dlb-prometheus}
  - name: DLB_NAMESPACE
    objref: {apiVersion: v1, kind: Service, name: dlb-prometheus}
    fieldref: {fieldpath: metadata.namespace}

# One load test: a Locust master and its workers. `make k8s-load` runs it with other settings.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dlb
resources: [master.yaml, workers.yaml]
components: [../images]
labels:
  - pairs: {app.kubernetes.io/part-of: dlb-load}
    includeTemplates: true
configMapGenerator:
  - name: dlb-load
    options: {disableNameSuffixHash: true}
    literals:
      - LOCUST_HOST=http://dlb-root
      - LOCUST_RATE=5
      - LOCUST_DURATION=60
      - LOCUST_EXPECT_WORKERS=2 # As many as workers.yaml starts.

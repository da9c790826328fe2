# Swaps vLLM for DLB's emulated engine, which needs no GPU and no model. List it after `gpu`.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - target: {kind: Deployment, labelSelector: app.kubernetes.io/name=dlb-server}
    patch: |
      - {op: replace, path: /spec/template/spec/containers/0/image, value: dlb-router}
      - {op: replace, path: /spec/template/spec/containers/0/command, value: [dlb]}
      - op: add
        path: /spec/template/spec/containers/0/args
        value: [server, --engine=emulated, "--listen=0.0.0.0:8000", --shutdown-timeout=300]
      - {op: add, path: /spec/template/spec/containers/0/resources, value: {requests: {cpu: 100m, memory: 128Mi}}}

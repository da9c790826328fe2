# One cell. An overlay says what its servers run.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dlb
# Not servers/ whole, whose selectors follow a nameSuffix. Those of a cell that is running cannot change.
resources: [routers, servers/server.yaml]
labels:
  - pairs: {app.kubernetes.io/part-of: dlb, dlb/cell: main}
    includeTemplates: true
configMapGenerator:
  - name: dlb-agent # So vLLM's own image will do.
    files: [servers/dlb_agent.py, servers/use_gpus.py]

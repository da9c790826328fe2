# A cell's vLLM servers. The agent comes from a ConfigMap, so vLLM's own image will do.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dlb
resources: [server.yaml]
labels:
  - pairs: {app.kubernetes.io/part-of: dlb, dlb/cell: main}
    includeTemplates: true
configMapGenerator:
  - name: dlb-agent
    files: [dlb_agent.py] # A copy of servers/agent.py, since kustomize reads nothing outside its folder.

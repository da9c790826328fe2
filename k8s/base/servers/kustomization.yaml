# One more model's servers. Give them a nameSuffix, as ../../overlays/two-models/second does.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dlb
resources: [server.yaml]
configurations: [selectors.yaml]
labels:
  - pairs: {app.kubernetes.io/part-of: dlb, dlb/cell: main, dlb/server-of: dlb}
    includeTemplates: true
configMapGenerator:
  - name: dlb-agent
    # The first is a copy of servers/agent.py, since kustomize reads nothing outside its folder.
    files: [dlb_agent.py, use_gpus.py]

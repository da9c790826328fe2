# Puts the servers on NVIDIA GPUs. The file to edit is model.yaml.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - path: model.yaml
  - target: {kind: Deployment, name: dlb-server}
    patch: |
      - op: add
        path: /spec/template/spec/tolerations
        value: [{key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}]
replacements: # For a container with no nvidia-smi. Otherwise use_gpus.py counts, and so sees a later patch too.
  - source:
      kind: Deployment
      name: dlb-server
      fieldPath: spec.template.spec.containers.[name=server].resources.limits.[nvidia.com/gpu]
    targets:
      - select: {kind: Deployment, name: dlb-server}
        fieldPaths: ["spec.template.spec.containers.[name=server].env.[name=GPUS].value"]

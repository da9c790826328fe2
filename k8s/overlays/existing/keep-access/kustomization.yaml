# An overlay's `namespace` moves every object. List this under its `transformers` to leave ../access.yaml with the servers.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [transformer.yaml]

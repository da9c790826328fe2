# One cell. An overlay says what its servers run.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [routers, servers]

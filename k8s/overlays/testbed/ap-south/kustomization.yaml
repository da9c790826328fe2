# One cell of the testbed: its size, and its round trips in milliseconds.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../../base]
components: [../cell]
nameSuffix: -ap-south
labels:
  - {pairs: {dlb/cell: ap-south}, includeSelectors: true}
replicas:
  - {name: dlb-server, count: 1}
patches:
  - target: {kind: Deployment, name: dlb-root}
    patch: |
      - op: add
        path: /spec/template/spec/initContainers/0/args
        value: ["7001,dlb-leaf-us-east:8100,200", "7002,dlb-leaf-eu-west:8100,130"]

# One cell of the testbed: its size, and its round trips in milliseconds.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../../base]
components: [../cell]
nameSuffix: -us-east
labels:
  - {pairs: {dlb/cell: us-east}, includeSelectors: true}
replicas:
  - {name: dlb-server, count: 3}
patches:
  - target: {kind: Deployment, name: dlb-root}
    patch: |
      - op: add
        path: /spec/template/spec/initContainers/0/args
        value: ["7002,dlb-leaf-eu-west:8100,85", "7003,dlb-leaf-ap-south:8100,200"]

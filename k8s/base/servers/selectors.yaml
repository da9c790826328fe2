# The servers' label follows their Service's name, so two models never select each other's pods.
nameReference:
  - kind: Service
    fieldSpecs:
      - {kind: Deployment, path: spec/selector/matchLabels/app.kubernetes.io\/name}
      - {kind: Deployment, path: spec/template/metadata/labels/app.kubernetes.io\/name}
      - {kind: Service, path: spec/selector/app.kubernetes.io\/name}
      - {kind: PodDisruptionBudget, path: spec/selector/matchLabels/app.kubernetes.io\/name}
      - {kind: NetworkPolicy, path: spec/podSelector/matchLabels/app.kubernetes.io\/name}

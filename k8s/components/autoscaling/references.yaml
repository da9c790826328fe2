# Tells kustomize which of a ScaledObject's fields name other objects.
nameReference:
  - kind: Deployment
    fieldSpecs: [{kind: ScaledObject, path: spec/scaleTargetRef/name}]
varReference:
  - {kind: ScaledObject, path: spec/triggers/metadata/serverAddress}

apiVersion: builtin
kind: ReplacementTransformer
metadata: {name: own-model}
replacements:
  - source:
      kind: Deployment
      name: dlb-server
      fieldPath: spec.template.spec.containers.[name=server].env.[name=MODEL].value
    targets:
      - select: {kind: ScaledObject}
        fieldPaths: [spec.triggers.0.metadata.query]
        options: {delimiter: "`", index: 1}

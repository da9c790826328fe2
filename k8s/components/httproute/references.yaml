nameReference:
  - kind: Service
    fieldSpecs: [{kind: HTTPRoute, path: spec/rules/backendRefs/name}]

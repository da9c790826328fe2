apiVersion: builtin
kind: ReplacementTransformer
metadata: {name: keep-access}
replacements:
  - source: {kind: ServiceAccount, name: dlb-router, fieldPath: metadata.namespace}
    targets:
      - {select: {kind: RoleBinding, name: dlb-discovery}, fieldPaths: [subjects.0.namespace]}
  - source: {kind: Role, name: dlb-discovery, fieldPath: metadata.annotations.dlb/servers-namespace}
    targets:
      - {select: {name: dlb-discovery}, fieldPaths: [metadata.namespace]}

# Lets the leaves find your servers. Set both namespaces to theirs.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: dlb-discovery, namespace: default}
rules:
  - {apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: dlb-discovery, namespace: default}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: dlb-discovery}
subjects:
  - {kind: ServiceAccount, name: dlb-router, namespace: dlb}

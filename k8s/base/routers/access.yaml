# All that k8s:// addresses need.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: dlb-router
  namespace: dlb # Said here, so that bindings which name it follow an overlay's `namespace`.
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: dlb-router
rules:
  - {apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: dlb-router
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: dlb-router}
subjects:
  - {kind: ServiceAccount, name: dlb-router}

# Lets the leaves find your servers. Put their namespace in place of each `default`.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: dlb-discovery
  namespace: default
  annotations: {dlb/servers-namespace: default} # For keep-access/.
rules:
  - {apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: dlb-discovery, namespace: default}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: dlb-discovery}
subjects:
  - {kind: ServiceAccount, name: dlb-router, namespace: dlb}

{{- /* All that k8s:// addresses need: in this namespace, and in each that has existing servers. */ -}}
{{- $account := print (include "dlb.name" .) "-router" -}}
{{- $roles := dict .Release.Namespace $account -}}
{{- range .Values.existingServers -}}
  {{- with regexFind "^k8s(\\+https)?://[a-z0-9-]+/" . -}}
    {{- if not (hasKey $roles (base .)) -}}
      {{- $_ := set $roles (base .) (print $.Release.Namespace ":" $account) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "dlb.metadata" (list . $account) | nindent 2 }}
{{- range $namespace, $role := $roles }}
{{- $metadata := dict "name" $role "namespace" $namespace "labels" (include "dlb.labels" (list $ $account) | fromYaml) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{ toJson $metadata }}
rules:
  - {apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {{ toJson $metadata }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ toJson $role }}}
subjects:
  - {kind: ServiceAccount, name: {{ $account }}, namespace: {{ toJson $.Release.Namespace }}}
{{- end }}

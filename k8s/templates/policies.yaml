{{- if .Values.networkPolicies -}}
{{- $name := include "dlb.name" . -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "dlb.metadata" (list . (print $name "-root")) | nindent 2 }}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: {{ $name }}-root}
  ingress:
    - ports: [{port: http}]
    - ports: [{port: admin}]
      from:
        - podSelector:
            matchExpressions: [{key: app.kubernetes.io/name, operator: In, values: [{{ $name }}-root, {{ $name }}-prometheus]}]
        - namespaceSelector:
            matchLabels: {dlb/monitoring: "true"}
{{- if include "dlb.hasServers" . }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "dlb.metadata" (list . (print $name "-leaf")) | nindent 2 }}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: {{ $name }}-leaf}
  ingress:
    - ports: [{port: http}]
      from:
        - podSelector:
            matchExpressions: [{key: app.kubernetes.io/name, operator: In, values: [{{ $name }}-root, {{ $name }}-leaf]}]
    - ports: [{port: admin}]
      from:
        - podSelector:
            matchExpressions: [{key: app.kubernetes.io/name, operator: In, values: [{{ $name }}-prometheus]}]
        - namespaceSelector:
            matchLabels: {dlb/monitoring: "true"}
{{- end }}
{{- if .Values.cellGateway.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "dlb.metadata" (list . (print $name "-gateway")) | nindent 2 }}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: {{ $name }}-leaf}
  ingress:
    - ports: [{port: http}]
{{- end }}
{{- if .Values.models }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "dlb.metadata" (list . (print $name "-server")) | nindent 2 }}
spec:
  podSelector:
    matchLabels: {dlb/server-of: {{ toJson $name }}}
  ingress:
    - ports: [{port: http}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: {{ $name }}-leaf}
{{- end }}
{{- end }}

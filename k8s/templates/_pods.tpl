{{/* The parts that routers and servers share. */}}

{{- define "dlb.podMetadata" -}}
labels: {{ merge (include "dlb.labels" (list .top .name) | fromYaml) (.labels | default dict) .pod.podLabels | toJson }}
{{- with .pod.podAnnotations }}
annotations: {{ toJson . }}
{{- end }}
{{- end }}

{{- define "dlb.scheduling" -}}
{{- range $key := list "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" "runtimeClassName" "priorityClassName" }}
{{- with get $.pod $key }}
{{ $key }}: {{ toJson . }}
{{- end }}
{{- end }}
{{- with .top.Values.imagePullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{- end }}

{{/* Takes the top scope, and a key of the Secret. */}}
{{- define "dlb.secretVariable" -}}
- name: {{ last . }}
  valueFrom: {secretKeyRef: {name: {{ include "dlb.secretName" (first .) | toJson }}, key: {{ last . }}}}
{{- end }}

{{/* How long streams have to finish. Servers and routers wait alike. */}}
{{- define "dlb.drainSeconds" -}}
{{- dig "limits" "drain_timeout_s" 300 .Values.fleet | ceil | int -}}
{{- end }}

{{- define "dlb.disruptionBudget" -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "dlb.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: {{ last . }}}
{{- end }}

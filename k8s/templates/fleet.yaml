{{- /* A cell with no servers only takes requests in, and has no leaves. */ -}}
{{- define "dlb.hasServers" }}{{ if or .Values.models .Values.existingServers }}true{{ end }}{{ end -}}

{{- $name := include "dlb.name" . -}}
{{- $own := get .Values.cells .Values.cell | default dict | deepCopy -}}
{{- $_ := set $own "roots" (list (printf "k8s://%s-root-peers:admin" $name)) -}}
{{- if include "dlb.hasServers" . -}}
  {{- $servers := .Values.existingServers | default list -}}
  {{- if .Values.models }}{{ $servers = prepend $servers (printf "k8s://%s-models:http" $name) }}{{ end -}}
  {{- $_ := set $own "servers" (uniq $servers) -}}
  {{- $_ := set $own "leaves" (list (printf "%s://%s-leaf:http" (empty .Values.secrets.tls | ternary "k8s" "k8s+https") $name)) -}}
{{- else -}}
  {{- $_ := unset $own "gateway" -}}
{{- end -}}
{{- $fleet := set (deepCopy .Values.fleet) "cells" (set (deepCopy .Values.cells) .Values.cell $own) -}}
{{- range $key := list "endpoints" "tenants" "queue" -}}
  {{- with get $.Values $key }}{{ $_ := set $fleet $key . }}{{ end -}}
{{- end -}}
# No pod has this file's hash, since routers follow it with no restart.
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "dlb.metadata" (list . (print $name "-fleet")) | nindent 2 }}
data:
  fleet.yaml: {{ print "version: 1\n" (toYaml $fleet) "\n" | toJson }}

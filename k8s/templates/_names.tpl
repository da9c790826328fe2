{{/* What every object's name begins with. It is short enough for the longest ending, and fit for a Service. */}}
{{- define "dlb.name" -}}
{{- $given := .Values.fullnameOverride | default .Release.Name -}}
{{- include "dlb.fit" (dict "text" (regexReplaceAll "^([0-9])" $given "dlb-${1}") "length" 40) -}}
{{- end }}

{{/* KEDA allows a ScaledObject's name 54 characters. */}}
{{- define "dlb.serverName" -}}
{{- include "dlb.fit" (dict "text" (print .name "-server-" .model.name) "length" 54) -}}
{{- end }}

{{/* Any text as a DNS label. One that had to change ends in a hash, so that two never become the same. */}}
{{- define "dlb.fit" -}}
{{- $label := regexReplaceAll "[^a-z0-9]+" (lower .text) "-" | trimAll "-" -}}
{{- if and (eq $label .text) (le (len $label) .length) -}}
{{- $label -}}
{{- else -}}
{{- $label | trunc (sub .length 7 | int) | trimSuffix "-" }}-{{ sha256sum .text | trunc 6 -}}
{{- end -}}
{{- end }}

{{- define "dlb.secretName" -}}
{{- .Values.secrets.existing | default (print (include "dlb.name" .) "-secrets") -}}
{{- end }}

{{- define "dlb.routerImage" -}}
{{- $built := (.Files.Get "images/kustomization.yaml" | fromYaml).images | first -}}
{{- .Values.image.repository | default $built.newName }}:{{ .Values.image.tag | default $built.newTag -}}
{{- end }}

{{/* Takes the top scope, and the object's name. Selectors use that name alone, since no other release has it. */}}
{{- define "dlb.labels" -}}
{{- $top := first . -}}
app.kubernetes.io/name: {{ last . | toJson }}
app.kubernetes.io/instance: {{ $top.Release.Name | toJson }}
app.kubernetes.io/part-of: dlb
dlb/cell: {{ $top.Values.cell | toJson }}
{{- end }}

{{- define "dlb.metadata" -}}
name: {{ last . | toJson }}
namespace: {{ (first .).Release.Namespace | toJson }}
labels:
  {{- include "dlb.labels" . | nindent 2 }}
{{- end }}

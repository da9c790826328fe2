{{- $name := include "dlb.name" . -}}
{{- $prometheus := .Values.prometheus.address | default (printf "http://%s-prometheus.%s.svc:9090" $name .Release.Namespace) -}}
{{- range $model := include "dlb.models" . | fromJsonArray }}
{{- with $model.autoscaling }}
{{- /* The component's scaler, for this model of this release. */}}
{{- $spec := ($.Files.Get "components/autoscaling/scaler.yaml" | fromYaml).spec }}
{{- $trigger := (first $spec.triggers).metadata }}
{{- $own := printf "namespace=%q, router=\"%s-leaf\", model=%q" $.Release.Namespace $name $model.name }}
{{- $_ := set $trigger "query" ($trigger.query | replace "model=~`.*`" $own) }}
{{- $_ := set $trigger "serverAddress" $prometheus }}
{{- $_ := set $trigger "threshold" (.saturation | default $trigger.threshold | toString) }}
{{- $_ := mergeOverwrite $spec (dict "scaleTargetRef" (dict "name" $model.deployment) "minReplicaCount" .min "maxReplicaCount" .max) }}
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  {{- include "dlb.metadata" (list $ $model.deployment) | nindent 2 }}
spec:
  {{- toYaml $spec | nindent 2 }}
{{- end }}
{{- end }}

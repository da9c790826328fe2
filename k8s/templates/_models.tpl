{{/* `models`, each with the defaults in `servers` and the name of its Deployment, as a JSON list. */}}
{{- define "dlb.models" -}}
{{- $models := list -}}
{{- range $own := .Values.models -}}
  {{- $model := deepCopy $.Values.servers -}}
  {{- /* Not `merge`, to which `gpus: 0` and `replicas: 0` are the same as saying nothing. */ -}}
  {{- range $key, $value := $own -}}
    {{- if has $key (list "flags" "env" "volumes" "volumeMounts") -}}
      {{- $value = concat (get $model $key | default list) $value -}}
    {{- end -}}
    {{- $_ := set $model $key $value -}}
  {{- end -}}
  {{- $_ := set $model "name" ($own.name | default $own.model) -}}
  {{- $_ := set $model "deployment" (include "dlb.serverName" (dict "name" (include "dlb.name" $) "model" $model)) -}}
  {{- $models = append $models $model -}}
{{- end -}}
{{- toJson $models -}}
{{- end }}

{{/* Whether a model's flags spread it over GPUs by some way other than tensor parallelism. */}}
{{- define "dlb.hasOtherParallelism" -}}
{{- range .flags }}{{ if regexMatch "^(--(pipeline|data)[-_]parallel[-_]size|-pp|-dp)(=|$)" (toString .) }}true{{ end }}{{ end -}}
{{- end }}

{{/* What a model's container runs, as a JSON list. */}}
{{- define "dlb.serverCommand" -}}
{{- $model := .model -}}
{{- $shutdown := print "--shutdown-timeout=" (include "dlb.drainSeconds" .top) -}}
{{- $words := list -}}
{{- if eq $model.engine "emulated" -}}
  {{- $words = list "dlb" "server" "--engine=emulated" "--listen=0.0.0.0:8000" $shutdown -}}
  {{- range prepend ($model.adapters | default list) $model -}}
    {{- $words = append $words (print "--served-model-name=" .name) -}}
  {{- end -}}
{{- else -}}
  {{- $tensor := $model.tensorParallel | default $model.gpus | default 1 | int -}}
  {{- $words = list "vllm" "serve" $model.model "--host=0.0.0.0" "--port=8000" "--middleware=dlb_agent.Agent"
      "--enable-prefix-caching" "--enable-prompt-tokens-details" $shutdown
      "--disable-access-log-for-endpoints=/health,/health_generate" (print "--tensor-parallel-size=" $tensor) -}}
  {{- if and (gt (int $model.gpus) $tensor) (not (include "dlb.hasOtherParallelism" $model)) -}}
    {{- $words = append $words (print "--pipeline-parallel-size=" (div $model.gpus $tensor)) -}}
  {{- end -}}
  {{- if ne $model.name $model.model -}}
    {{- $words = append $words (print "--served-model-name=" $model.name) -}}
  {{- end -}}
  {{- with $model.adapters -}}
    {{- $words = append $words "--lora-modules" -}}
    {{- range . }}{{ $words = append $words (toJson .) }}{{ end -}}
    {{- $words = concat $words (list (print "--max-loras=" (min (len .) 4)) "--enable-lora") -}}
  {{- end -}}
  {{- range $model.flags -}}
    {{- $words = append $words (kindIs "string" . | ternary . (toJson .)) -}}
  {{- end -}}
{{- end -}}
{{- /* Kubernetes would fill in `$(NAME)`, and reads `$$` as `$`. */ -}}
{{- toJson $words | replace "$" "$$" -}}
{{- end }}

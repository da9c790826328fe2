{{- /*
The mistakes that a schema cannot see, since each takes two values to make. Most would otherwise be found
by the routers, which refuse a bad fleet file: those that run keep the last good one, and new ones exit.
*/ -}}
{{- $values := .Values -}}

{{- /* Models. */ -}}
{{- $served := dict -}}
{{- range $index, $model := include "dlb.models" . | fromJsonArray -}}
  {{- $place := printf "models[%d]" $index -}}
  {{- range prepend ($model.adapters | default list) $model -}}
    {{- if hasKey $served .name -}}
      {{- fail (printf "%s: the name %q is taken by %s" $place .name (get $served .name)) -}}
    {{- end -}}
    {{- $_ := set $served .name $place -}}
  {{- end -}}
  {{- if and $model.tensorParallel (mod $model.gpus $model.tensorParallel) -}}
    {{- fail (printf "%s.tensorParallel: %v does not divide its gpus, %v" $place $model.tensorParallel $model.gpus) -}}
  {{- end -}}
  {{- range $model.flags -}}
    {{- $flag := toString . | replace "_" "-" | splitList "=" | first -}}
    {{- $keys := dict "--tensor-parallel-size" "tensorParallel" "-tp" "tensorParallel" "--served-model-name" "name" "--lora-modules" "adapters" "--model" "model" -}}
    {{- if hasKey $keys $flag -}}
      {{- fail (printf "%s.flags: in place of %s, set the model's `%s`" $place $flag (get $keys $flag)) -}}
    {{- else if has $flag (list "--host" "--port") -}}
      {{- fail (printf "%s.flags: leave out %s, since probes and leaves expect 0.0.0.0:8000" $place $flag) -}}
    {{- else if regexMatch "^--?[a-zA-Z][a-zA-Z0-9.-]*\\s" $flag -}}
      {{- fail (printf "%s.flags: %q would be one word: write it as --flag=value" $place .) -}}
    {{- end -}}
  {{- end -}}
  {{- if and (include "dlb.hasOtherParallelism" $model) (not $model.tensorParallel) -}}
    {{- fail (printf "%s.tensorParallel: is needed, since its flags share its gpus out in another way too" $place) -}}
  {{- end -}}
  {{- range $model.resources -}}
    {{- if hasKey . $model.gpuResource -}}
      {{- fail (printf "%s.resources: in place of %s, set `gpus`, so that vLLM uses them all" $place $model.gpuResource) -}}
    {{- end -}}
  {{- end -}}
  {{- with $model.autoscaling -}}
    {{- if gt (int .min) (int .max) -}}
      {{- fail (printf "%s.autoscaling.min: %v is above its max, %v" $place .min .max) -}}
    {{- else if not (or $values.prometheus.enabled $values.prometheus.address) -}}
      {{- fail (printf "%s.autoscaling: needs prometheus.enabled, or your own at prometheus.address" $place) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}

{{- /* Cells. */ -}}
{{- $others := omit $values.cells $values.cell -}}
{{- $usable := list -}}
{{- if include "dlb.hasServers" . }}{{ $usable = list $values.cell }}{{ end -}}
{{- range $name, $cell := $values.cells -}}
  {{- if and (hasKey $others $name) (not $cell.gateway) -}}
    {{- fail (printf "cells.%s.gateway: is needed, since this release's cell is %q" $name $values.cell) -}}
  {{- end -}}
  {{- range $cell.routes_to -}}
    {{- if not (or (hasKey $others .) (eq . $values.cell)) -}}
      {{- fail (printf "cells.%s.routes_to: there is no cell %q" $name .) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- $usable = concat $usable (keys $others) -}}
{{- $permitted := dig $values.cell "routes_to" $usable $values.cells -}}
{{- if not $usable -}}
  {{- fail "models: is empty, and so are existingServers and cells, so there would be nothing to serve" -}}
{{- else if not (has $values.cell $usable | ternary $permitted (without $permitted $values.cell)) -}}
  {{- fail (printf "cells.%s.routes_to: names no cell that has servers" $values.cell) -}}
{{- end -}}
{{- if $values.cellGateway.enabled -}}
  {{- if not (has $values.cell $usable) -}}
    {{- fail "cellGateway.enabled: this cell has no servers to offer" -}}
  {{- else if and (ne $values.cellGateway.type "ClusterIP") (not $values.secrets.tls) -}}
    {{- fail "cellGateway.enabled: needs secrets.tls, or prompts and the fleet's secret would leave the cluster in the clear" -}}
  {{- end -}}
{{- end -}}

{{- /* Endpoints. Only where the chart runs every server can it tell that a name is a slip. */ -}}
{{- $aliases := dict -}}
{{- range $name, $endpoint := $values.endpoints -}}
  {{- $split := $endpoint.split | default dict -}}
  {{- with concat (keys $split) ($endpoint.fallback | default list) }}{{ $_ := set $aliases $name . }}{{ end -}}
  {{- if and (hasKey $endpoint "split") (not (values $split | compact)) -}}
    {{- fail (printf "endpoints.%s.split: needs a side with a weight above 0" $name) -}}
  {{- end -}}
  {{- range keys (omit $endpoint "split" "fallback") -}}
    {{- if $split }}{{ fail (printf "endpoints.%s.%s: has no effect on a split: give it to its sides" $name .) }}{{ end -}}
  {{- end -}}
{{- end -}}
{{- if not (or $values.existingServers $others) -}}
  {{- range $name, $targets := $aliases -}}
    {{- range $targets -}}
      {{- if not (or (hasKey $served .) (hasKey $aliases .)) -}}
        {{- fail (printf "endpoints.%s: %q is no model, adapter or alias; the models are %s" $name . (keys $served | sortAlpha | join ", ")) -}}
      {{- end -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- /* An alias that names no other is in no cycle. Take those away, again and again, and cycles are what is left. */ -}}
{{- range until (len $aliases) -}}
  {{- range $name, $targets := $aliases -}}
    {{- $namesAnother := false -}}
    {{- range $targets }}{{ $namesAnother = or $namesAnother (hasKey $aliases .) }}{{ end -}}
    {{- if not $namesAnother }}{{ $_ := unset $aliases $name }}{{ end -}}
  {{- end -}}
{{- end -}}
{{- with $aliases -}}
  {{- fail (printf "endpoints: a cycle of aliases, among: %s. An alias needs a name that its sides do not have" (keys . | sortAlpha | join ", ")) -}}
{{- end -}}

{{- /* The rest of the fleet file. */ -}}
{{- $owners := dict -}}
{{- range $name, $tenant := $values.tenants -}}
  {{- range $tenant.key_sha256 -}}
    {{- if ne (get $owners (lower .) | default $name) $name -}}
      {{- fail (printf "tenants.%s.key_sha256: has a key of %s" $name (get $owners (lower .))) -}}
    {{- end -}}
    {{- $_ := set $owners (lower .) $name -}}
  {{- end -}}
{{- end -}}
{{- if gt (dig "limits" "body_bytes" 67108864 $values.fleet | int64) (dig "limits" "buffered_bytes" 536870912 $values.fleet | int64) -}}
  {{- fail "fleet.limits.buffered_bytes: must be at least body_bytes" -}}
{{- else if gt (dig "tuning" "silence_s" 2 $values.fleet | float64) (dig "tuning" "give_up_s" 10 $values.fleet | float64) -}}
  {{- fail "fleet.tuning.give_up_s: must be at least silence_s" -}}
{{- end -}}

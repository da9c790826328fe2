{{- if .Values.models -}}
{{- $name := include "dlb.name" . -}}
{{- $agent := .Files.Get "base/servers/dlb_agent.py" -}}
{{- $cache := .Values.modelCache -}}
# The agent comes from here, so vLLM's own image will do. A server takes a new one when it next starts.
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "dlb.metadata" (list . (print $name "-agent")) | nindent 2 }}
data:
  dlb_agent.py: {{ toJson $agent }}
{{- if and $cache.enabled (not $cache.existingClaim) }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "dlb.metadata" (list . (print $name "-models")) | nindent 2 }}
spec:
  accessModes: [ReadWriteMany]
  {{- with $cache.storageClassName }}
  storageClassName: {{ toJson . }}
  {{- end }}
  resources:
    requests: {storage: {{ toJson $cache.size }}}
{{- end }}

{{- range $model := include "dlb.models" . | fromJsonArray }}
{{- $own := $model.deployment }}
{{- $resources := $model.resources | default dict }}
{{- $image := $model.image }}
{{- if eq $model.engine "emulated" }}
  {{- $image = include "dlb.routerImage" $ }}
  {{- $resources = dict "requests" (dict "cpu" "100m" "memory" "128Mi") }}
{{- else if $model.gpus }}
  {{- $resources = merge (dict "limits" (dict $model.gpuResource $model.gpus)) $resources }}
  {{- $toleration := dict "key" $model.gpuResource "operator" "Exists" "effect" "NoSchedule" }}
  {{- $_ := set $model "tolerations" (append ($model.tolerations | default list) $toleration | uniq) }}
{{- end }}
{{- /* A server may be given a variable twice only in the values. The last wins. */}}
{{- $variables := dict }}
{{- range $key, $value := dict "PYTHONPATH" "/etc/dlb/agent" "USER" "vllm" "HOME" "/home/vllm" "HF_HOME" "/models" "VLLM_NO_USAGE_STATS" "1" "HF_HUB_DISABLE_TELEMETRY" "1" }}
  {{- $_ := set $variables $key (dict "name" $key "value" $value) }}
{{- end }}
{{- $token := merge (deepCopy $.Values.secrets.huggingFace) (dict "name" (include "dlb.secretName" $) "optional" (empty $.Values.secrets.huggingFace.name)) }}
{{- $_ := set $variables "HF_TOKEN" (dict "name" "HF_TOKEN" "valueFrom" (dict "secretKeyRef" $token)) }}
{{- $order := keys $variables | sortAlpha }}
{{- range $model.env }}
  {{- $_ := set $variables .name . }}
  {{- $order = append $order .name }}
{{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "dlb.metadata" (list $ $own) | nindent 2 }}
spec:
  {{- if not $model.autoscaling }}
  replicas: {{ int $model.replicas }}
  {{- else }}
  {{- /* The count that it has now. To leave the field out would cut a running model to one server. */}}
  {{- with lookup "apps/v1" "Deployment" $.Release.Namespace $own }}
  replicas: {{ int .spec.replicas }}
  {{- end }}
  {{- end }}
  minReadySeconds: 5 # Lets every leaf find a new server before the next old one goes.
  progressDeadlineSeconds: 3600
  strategy:
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1} # A full cluster has no GPU for an extra pod.
  selector:
    matchLabels: {app.kubernetes.io/name: {{ $own }}}
  template:
    metadata:
      {{- include "dlb.podMetadata" (dict "top" $ "name" $own "pod" $model "labels" (dict "dlb/server-of" $name)) | nindent 6 }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # A Service named vllm would overwrite VLLM_PORT.
      terminationGracePeriodSeconds: {{ add 30 (include "dlb.drainSeconds" $) }} # Outlasts preStop and --shutdown-timeout.
      securityContext:
        runAsNonRoot: true
        runAsUser: 2000 # The image's `vllm` user, who is in group 0.
        runAsGroup: 0
        seccompProfile: {type: RuntimeDefault}
        {{- if $cache.enabled }}
        fsGroup: 2000
        fsGroupChangePolicy: OnRootMismatch
        {{- end }}
      {{- include "dlb.scheduling" (dict "top" $ "pod" $model) | indent 6 }}
      containers:
        - name: server
          image: {{ toJson $image }}
          command:
            {{- range include "dlb.serverCommand" (dict "top" $ "model" $model) | fromJsonArray }}
            - {{ toJson . }}
            {{- end }}
          env:
            {{- include "dlb.secretVariable" (list $ "DLB_SERVER_API_KEY") | nindent 12 }}
            {{- range uniq $order }}
            - {{ get $variables . | toJson }}
            {{- end }}
          ports:
            - {name: http, containerPort: 8000}
          resources: {{ toJson $resources }}
          startupProbe: # An hour, to download and load the model.
            httpGet: {path: /health, port: http}
            periodSeconds: 5
            failureThreshold: 720
          readinessProbe: # An engine that hangs still passes /health.
            httpGet: {path: /health_generate, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 3
          livenessProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 10
            timeoutSeconds: 10
            failureThreshold: 6
          lifecycle:
            preStop: {sleep: {seconds: 5}} # vLLM refuses requests once it has SIGTERM, so leaves must know first.
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: agent, mountPath: /etc/dlb/agent, readOnly: true}
            - {name: home, mountPath: /home/vllm}
            - {name: models, mountPath: /models}
            - {name: shm, mountPath: /dev/shm}
            {{- range $model.volumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        - {name: agent, configMap: {name: {{ $name }}-agent}}
        - {name: home, emptyDir: {}}
        {{- if $cache.enabled }}
        - {name: models, persistentVolumeClaim: {claimName: {{ $cache.existingClaim | default (print $name "-models") | toJson }}}}
        {{- else }}
        - {name: models, emptyDir: {}}
        {{- end }}
        - {name: shm, emptyDir: {medium: Memory, sizeLimit: {{ toJson $model.sharedMemory }}}}
        {{- range $model.volumes }}
        - {{ toJson . }}
        {{- end }}
---
{{ include "dlb.disruptionBudget" (list $ $own) }}
{{- end }}
{{- end }}

{{- $name := include "dlb.name" . -}}
{{- $tiers := dict "root" .Values.roots -}}
{{- if include "dlb.hasServers" . }}{{ $_ := set $tiers "leaf" .Values.leaves }}{{ end -}}
{{- $tls := .Values.secrets.tls -}}

{{- range $tier, $pod := $tiers }}
{{- $own := print $name "-" $tier }}
{{- $isRoot := eq $tier "root" }}
{{- $port := $isRoot | ternary 8000 8100 }}
{{- $workers := int $pod.workers }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "dlb.metadata" (list $ $own) | nindent 2 }}
spec:
  replicas: {{ int $pod.replicas }}
  minReadySeconds: 2 # Lets every caller find a new router before an old one goes.
  progressDeadlineSeconds: 3600 # A router is ready only once a server has its model.
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {app.kubernetes.io/name: {{ $own }}}
  template:
    metadata:
      {{- include "dlb.podMetadata" (dict "top" $ "name" $own "pod" $pod) | nindent 6 }}
    spec:
      serviceAccountName: {{ $name }}-router
      enableServiceLinks: false
      # Outlasts preStop and the drain.
      terminationGracePeriodSeconds: {{ add 30 (include "dlb.drainSeconds" $) (dig "limits" "drain_delay_s" 0 $.Values.fleet | ceil) }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels: {app.kubernetes.io/name: {{ $own }}}
      {{- include "dlb.scheduling" (dict "top" $ "pod" $pod) | indent 6 }}
      containers:
        - name: router
          image: {{ include "dlb.routerImage" $ | toJson }}
          command: [dlb]
          args:
            - {{ $tier }}
            - --config=/etc/dlb/fleet/fleet.yaml
            - --cell={{ $.Values.cell }}
            - --listen=0.0.0.0:{{ $port }}
            - --admin-listen=0.0.0.0:9000
            {{- if gt $workers 1 }}
            - --workers={{ $workers }}
            {{- end }}
            {{- if and $tls (not $isRoot) }}
            - --tls-cert=/etc/dlb/tls/tls.crt
            - --tls-key=/etc/dlb/tls/tls.key
            - --tls-ca=/etc/dlb/tls/ca.crt
            {{- end }}
          env:
            {{- range list "DLB_FLEET_SECRET" "DLB_ADMIN_KEY" ($isRoot | ternary "DLB_API_KEYS" "DLB_SERVER_API_KEY") }}
            {{- include "dlb.secretVariable" (list $ .) | nindent 12 }}
            {{- end }}
            {{- if and $tls $isRoot }}
            - {name: DLB_TLS_CA, value: /etc/dlb/tls/ca.crt}
            {{- end }}
            {{- range $pod.env }}
            - {{ toJson . }}
            {{- end }}
          ports:
            - {name: http, containerPort: {{ $port }}}
            - {name: admin, containerPort: 9000}
          {{- with $pod.resources }}
          resources: {{ toJson . }}
          {{- else }}
          resources: # No CPU limit, since throttling would stall every stream.
            requests: {cpu: {{ mul 250 $workers }}m, memory: {{ mul 256 $workers }}Mi}
            limits: {memory: {{ mul 2 $workers }}Gi}
          {{- end }}
          startupProbe:
            httpGet: {path: /health, port: admin}
            periodSeconds: 1
            failureThreshold: 120
          readinessProbe:
            httpGet: {path: /ready, port: admin}
            periodSeconds: 2
            timeoutSeconds: 3
            failureThreshold: 3
          livenessProbe:
            httpGet: {path: /health, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          lifecycle:
            preStop: {sleep: {seconds: 10}} # Time for proxies and balancers to stop sending.
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: fleet, mountPath: /etc/dlb/fleet, readOnly: true}
            {{- if $tls }}
            - {name: tls, mountPath: /etc/dlb/tls, readOnly: true}
            {{- end }}
      volumes:
        - {name: fleet, configMap: {name: {{ $name }}-fleet}}
        {{- if $tls }}
        - name: tls
          secret:
            secretName: {{ toJson $tls }}
            {{- if $isRoot }}
            items: [{key: ca.crt, path: ca.crt}]
            {{- end }}
        {{- end }}
---
{{ include "dlb.disruptionBudget" (list $ $own) }}
{{- end }}

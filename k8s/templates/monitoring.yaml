{{- $name := include "dlb.name" . -}}
{{- if .Values.prometheus.enabled }}
{{- $own := print $name "-prometheus" }}
{{- $job := .Files.Get "components/prometheus/prometheus.yaml" | replace "dlb-(root|leaf)" (print $name "-(root|leaf)") }}
{{- $files := dict "prometheus.yaml" $job "alerts.yaml" (.Files.Get "components/prometheus/alerts.yaml") }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "dlb.metadata" (list . $own) | nindent 2 }}
data:
  {{- toYaml $files | nindent 2 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "dlb.metadata" (list . $own) | nindent 2 }}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: {{ $own }}}
  template:
    metadata:
      labels:
        {{- include "dlb.labels" (list . $own) | nindent 8 }}
      annotations: {dlb/files: {{ toJson $files | sha256sum | quote }}} # It reads them only as it starts.
    spec:
      serviceAccountName: {{ $own }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65534
        seccompProfile: {type: RuntimeDefault}
      {{- include "dlb.scheduling" (dict "top" . "pod" (pick .Values.roots "nodeSelector" "tolerations")) | indent 6 }}
      containers:
        - name: prometheus
          image: {{ toJson .Values.prometheus.image }}
          command: [prometheus]
          args:
            - --config.file=/etc/dlb/prometheus/prometheus.yaml
            - --storage.tsdb.path=/data
            - --storage.tsdb.retention.time=3d
          ports:
            - {name: http, containerPort: 9090}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 2Gi}
          readinessProbe:
            httpGet: {path: /-/ready, port: http}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/dlb/prometheus, readOnly: true}
            - {name: data, mountPath: /data}
      volumes:
        - {name: config, configMap: {name: {{ $own }}}}
        - {name: data, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "dlb.metadata" (list . $own) | nindent 2 }}
spec:
  selector: {app.kubernetes.io/name: {{ $own }}}
  ports:
    - {name: http, port: 9090, targetPort: http}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "dlb.metadata" (list . $own) | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "dlb.metadata" (list . $own) | nindent 2 }}
rules:
  - {apiGroups: [""], resources: [pods], verbs: [list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "dlb.metadata" (list . $own) | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $own }}}
subjects:
  - {kind: ServiceAccount, name: {{ $own }}}
{{- end }}
{{- if .Values.grafana.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "dlb.metadata" (list . (print $name "-dashboard")) | nindent 2 }}
    grafana_dashboard: "1"
data:
  dlb.json: {{ .Files.Get "components/grafana/dlb.json" | toJson }}
{{- end }}

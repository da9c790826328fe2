{{- $name := include "dlb.name" . -}}
# For clients.
apiVersion: v1
kind: Service
metadata:
  {{- include "dlb.metadata" (list . (print $name "-root")) | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector: {app.kubernetes.io/name: {{ $name }}-root}
  ports:
    - {name: http, port: 80, targetPort: http}
---
# Apart from the clients' Service, so that exposing that one does not expose the admin port.
apiVersion: v1
kind: Service
metadata:
  {{- include "dlb.metadata" (list . (print $name "-root-peers")) | nindent 2 }}
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: {{ $name }}-root}
  ports:
    - {name: admin, port: 9000, targetPort: admin}
{{- if include "dlb.hasServers" . }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "dlb.metadata" (list . (print $name "-leaf")) | nindent 2 }}
spec:
  selector: {app.kubernetes.io/name: {{ $name }}-leaf}
  ports:
    - {name: http, port: 8100, targetPort: http}
{{- end }}
{{- if .Values.models }}
---
# One for all models, so that leaves find a new one, and drain an old one, before the fleet file reaches them.
apiVersion: v1
kind: Service
metadata:
  {{- include "dlb.metadata" (list . (print $name "-models")) | nindent 2 }}
spec:
  clusterIP: None
  selector: {dlb/server-of: {{ toJson $name }}}
  ports:
    - {name: http, port: 8000, targetPort: http}
{{- end }}
{{- with .Values.cellGateway }}
{{- if .enabled }}
---
# The balancer passes TCP through. Leaves end TLS, and admit only callers who have the fleet's secret.
apiVersion: v1
kind: Service
metadata:
  {{- include "dlb.metadata" (list $ (print $name "-gateway")) | nindent 2 }}
  {{- with .annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  type: {{ .type }}
  {{- with .loadBalancerSourceRanges }}
  loadBalancerSourceRanges: {{ toJson . }}
  {{- end }}
  selector: {app.kubernetes.io/name: {{ $name }}-leaf}
  ports:
    {{- if $.Values.secrets.tls }}
    - {name: https, port: 443, targetPort: http}
    {{- else }}
    - {name: http, port: 80, targetPort: http}
    {{- end }}
{{- end }}
{{- end }}

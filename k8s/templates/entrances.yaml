{{- $name := include "dlb.name" . -}}
{{- with .Values.httpRoute }}
{{- if .enabled }}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  {{- include "dlb.metadata" (list $ $name) | nindent 2 }}
  {{- with .annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  parentRefs: {{ toJson .parentRefs }}
  {{- with .hostnames }}
  hostnames: {{ toJson . }}
  {{- end }}
  rules:
    - matches:
        - path: {type: PathPrefix, value: /}
      backendRefs:
        - {name: {{ $name }}-root, port: 80}
      {{- with .timeout }}
      # Both count until a stream's last byte, and a gateway's default can be as short as 15 s.
      timeouts: {request: {{ . }}, backendRequest: {{ . }}}
      {{- end }}
{{- end }}
{{- end }}
{{- with .Values.ingress }}
{{- if .enabled }}
{{- $forStreams := ($.Files.Get "components/ingress/ingress.yaml" | fromYaml).metadata.annotations }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "dlb.metadata" (list $ $name) | nindent 2 }}
  annotations:
    {{- mergeOverwrite $forStreams (.annotations | default dict) | toYaml | nindent 4 }}
spec:
  {{- with .className }}
  ingressClassName: {{ toJson . }}
  {{- end }}
  {{- if .tlsSecret }}
  tls:
    - {hosts: [{{ toJson .host }}], secretName: {{ toJson .tlsSecret }}}
  {{- end }}
  rules:
    - host: {{ toJson .host }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: {name: {{ $name }}-root, port: {name: http}}
{{- end }}
{{- end }}

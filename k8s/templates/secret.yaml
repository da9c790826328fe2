{{- if not .Values.secrets.existing -}}
{{- $name := include "dlb.secretName" . -}}
{{- $found := lookup "v1" "Secret" .Release.Namespace $name -}}
{{- /* One that `make k8s-secret` or `make k8s-join` made before the release is used, and left as it is. */ -}}
{{- if or (not $found) (dig "metadata" "annotations" "meta.helm.sh/release-name" "" $found) -}}
apiVersion: v1
kind: Secret
metadata:
  {{- include "dlb.metadata" (list . $name) | nindent 2 }}
data:
  {{- range list "DLB_API_KEYS" "DLB_FLEET_SECRET" "DLB_SERVER_API_KEY" "DLB_ADMIN_KEY" }}
  {{ . }}: {{ dig "data" . (randAlphaNum 48 | b64enc) $found | toJson }}
  {{- end }}
{{- end }}
{{- end }}

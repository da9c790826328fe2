{{- $name := include "dlb.secretName" . -}}
{{- $found := lookup "v1" "Secret" .Release.Namespace $name -}}
{{- /* Anyone else's is left as it is. Ours stays even if `existing` names it, or Helm would delete the keys. */ -}}
{{- $isOurs := eq .Release.Name (dig "metadata" "annotations" "meta.helm.sh/release-name" "" $found) -}}
{{- if or $isOurs (not (or $found .Values.secrets.existing)) -}}
apiVersion: v1
kind: Secret
metadata:
  {{- include "dlb.metadata" (list . $name) | nindent 2 }}
data:
  {{- range list "DLB_API_KEYS" "DLB_FLEET_SECRET" "DLB_SERVER_API_KEY" "DLB_ADMIN_KEY" }}
  {{ . }}: {{ dig "data" . (randAlphaNum 48 | b64enc) $found | toJson }}
  {{- end }}
{{- end }}

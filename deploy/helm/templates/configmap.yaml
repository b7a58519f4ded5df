apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "mlipd.metadata" . | nindent 2 }}
data:
  {{- dict "mlipd.toml" (dict "version" 1 "models" .Values.models | toToml) | toYaml | nindent 2 }}

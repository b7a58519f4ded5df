{{/* It leaves room for "-headless" in the 63 characters of a service's name. */}}
{{- define "mlipd.name" -}}
{{ contains "mlipd" .Release.Name | ternary .Release.Name (print "mlipd-" .Release.Name) | trunc 54 | trimSuffix "-" }}
{{- end }}

{{- define "mlipd.selector" -}}
app.kubernetes.io/name: mlipd
app.kubernetes.io/instance: {{ quote .Release.Name }}
{{- end }}

{{- define "mlipd.labels" -}}
{{ include "mlipd.selector" . }}
app.kubernetes.io/version: {{ quote .Chart.AppVersion }}
app.kubernetes.io/managed-by: {{ quote .Release.Service }}
{{- end }}

{{/* The labels come last, so that a template can add to them. */}}
{{- define "mlipd.metadata" -}}
name: {{ include "mlipd.name" . }}
namespace: {{ quote .Release.Namespace }}
labels:
  {{- include "mlipd.labels" . | nindent 2 }}
{{- end }}

{{- $monitor := .Values.serviceMonitor }}
{{- if $monitor.enabled -}}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "mlipd.metadata" . | nindent 2 }}
    {{- with $monitor.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  {{- /* The alerts look for job="mlipd". */}}
  jobLabel: app.kubernetes.io/name
  {{- /* With both services, each replica would count twice. */}}
  selector:
    matchLabels:
      {{- include "mlipd.selector" . | nindent 6 }}
      app.kubernetes.io/component: headless
  endpoints:
    - port: grpc
      path: /metrics
      interval: {{ $monitor.interval }}
      scheme: {{ empty .Values.access.tlsSecret | ternary "http" "https" }}
      {{- if .Values.access.tokensSecret }}
      authorization:
        credentials:
          name: {{ required "access.tokensSecret needs serviceMonitor.tokenSecret" $monitor.tokenSecret | quote }}
          key: token
      {{- end }}
      {{- if .Values.access.tlsSecret }}
      tlsConfig:
        serverName: {{ $monitor.serverName | default (print (include "mlipd.name" .) "-headless." .Release.Namespace ".svc") | quote }}
        {{- with $monitor.caSecret }}
        ca:
          secret: {name: {{ quote . }}, key: ca.crt}
        {{- end }}
        {{- if .Values.access.clientCaSecret }}
        {{- $secret := required "access.clientCaSecret needs serviceMonitor.clientSecret" $monitor.clientSecret }}
        cert:
          secret: {name: {{ quote $secret }}, key: tls.crt}
        keySecret: {name: {{ quote $secret }}, key: tls.key}
        {{- end }}
      {{- end }}
{{- end }}

{{- if .Values.networkPolicy.enabled -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "mlipd.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "mlipd.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  {{- /* The probes come from the pod's own node, which no policy shuts out. */}}
  ingress:
    - from: {{ toJson .Values.networkPolicy.from }}
      ports:
        - {protocol: TCP, port: 50051}
{{- end }}

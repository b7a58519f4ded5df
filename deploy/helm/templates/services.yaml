apiVersion: v1
kind: Service
metadata:
  {{- include "mlipd.metadata" . | nindent 2 }}
  annotations: {{ toJson .Values.service.annotations }}
spec:
  type: {{ .Values.service.type }}
  selector:
    {{- include "mlipd.selector" . | nindent 4 }}
  ports:
    - {name: grpc, port: 50051, targetPort: grpc}
---
{{- /* Its name resolves to every ready replica, for clients and proxies that balance calls. */}}
apiVersion: v1
kind: Service
metadata:
  name: {{ include "mlipd.name" . }}-headless
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "mlipd.labels" . | nindent 4 }}
    app.kubernetes.io/component: headless
spec:
  clusterIP: None
  selector:
    {{- include "mlipd.selector" . | nindent 4 }}
  ports:
    - {name: grpc, port: 50051, targetPort: grpc}

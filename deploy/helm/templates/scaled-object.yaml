{{- $scaling := .Values.autoscaling }}
{{- if $scaling.enabled }}
{{- if not .Values.serviceMonitor.enabled }}
{{- fail "autoscaling needs serviceMonitor.enabled" }}
{{- else if gt (int $scaling.minReplicas) (int $scaling.maxReplicas) }}
{{- fail "autoscaling.minReplicas is above autoscaling.maxReplicas" }}
{{- end }}
{{- $replicas := printf "{namespace=%q, service=\"%s-headless\"}" .Release.Namespace (include "mlipd.name" .) -}}
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  {{- include "mlipd.metadata" . | nindent 2 }}
spec:
  scaleTargetRef:
    name: {{ include "mlipd.name" . }}
  minReplicaCount: {{ int $scaling.minReplicas }}
  maxReplicaCount: {{ int $scaling.maxReplicas }}
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        {{- /* Busy replicas that keep up have short queues, so they go one at a time. */}}
        scaleDown:
          stabilizationWindowSeconds: 600
          policies:
            - {type: Pods, value: 1, periodSeconds: 300}
  triggers:
    - type: prometheus
      metricType: AverageValue
      metadata:
        serverAddress: {{ required "autoscaling needs autoscaling.prometheus" $scaling.prometheus | quote }}
        threshold: {{ int $scaling.queuedAtoms | quote }}
        {{- /* Replicas that have had no request give 0. No data at all is an error, and scales nothing down. */}}
        query: sum(avg_over_time(mlipd_queue_atoms{{ $replicas }}[1m])) or 0 * sum(mlipd_ready{{ $replicas }})
        ignoreNullValues: "false"
{{- end }}

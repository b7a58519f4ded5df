{{- $gpus := int .Values.gpu.count }}
{{- $tag := .Values.image.tag | default (print .Chart.AppVersion (gt $gpus 0 | ternary "-cuda" "-cpu")) }}
{{- $image := print .Values.image.repository ":" $tag }}
{{- $restricted := dict "allowPrivilegeEscalation" false "readOnlyRootFilesystem" true "capabilities" (dict "drop" (list "ALL")) }}
{{- $resources := deepCopy .Values.resources }}
{{- $tolerations := .Values.tolerations }}
{{- if $gpus }}
{{- $resources = set $resources .Values.gpu.resource $gpus }}
{{- $tolerations = append $tolerations (dict "key" "nvidia.com/gpu" "operator" "Exists" "effect" "NoSchedule") }}
{{- end -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "mlipd.metadata" . | nindent 2 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ int .Values.replicas }}
  {{- end }}
  progressDeadlineSeconds: {{ add .Values.startupSeconds 600 }}
  strategy:
    rollingUpdate:
      maxSurge: 1
      {{- /* A cluster may have no GPU to spare until an old pod has gone. */}}
      maxUnavailable: {{ min $gpus 1 }}
  selector:
    matchLabels:
      {{- include "mlipd.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "mlipd.labels" . | nindent 8 }}
      annotations: {{ toJson .Values.podAnnotations }}
    spec:
      {{- /* Services would set variables such as MLIPD_PORT, among the server's own. */}}
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: {{ add .Values.shutdown.delay .Values.shutdown.grace 5 }}
      securityContext: {{ toJson .Values.podSecurityContext }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson $tolerations }}
      affinity: {{ toJson .Values.affinity }}
      {{- with .Values.runtimeClassName }}
      runtimeClassName: {{ quote . }}
      {{- end }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      initContainers:
        {{- /* Downloads need a cache that can be written, and it starts with the image's models. */}}
        - name: cache
          image: {{ quote $image }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [cp, -R, /var/cache/mlipd/., /cache]
          securityContext: {{ toJson $restricted }}
          resources:
            limits: {{ toJson .Values.resources }}
          volumeMounts:
            - {name: cache, mountPath: /cache}
      containers:
        - name: mlipd
          image: {{ quote $image }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            {{- include "mlipd.arguments" . | nindent 12 }}
          env:
            - {name: MLIPD_CACHE, value: /cache}
            {{- range .Values.env }}
            - {{ toJson . }}
            {{- end }}
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: probes, containerPort: 50052}
          startupProbe:
            grpc: {port: 50052, service: mlipd.v1.PotentialService}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: {{ div (add .Values.startupSeconds 1) 2 }}
          readinessProbe:
            grpc: {port: 50052, service: mlipd.v1.PotentialService}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 2
          livenessProbe:
            grpc: {port: 50052, service: liveness}
            periodSeconds: 10
            timeoutSeconds: 10
            failureThreshold: 3
          securityContext: {{ toJson $restricted }}
          resources:
            requests: {{ toJson $resources }}
            limits: {{ toJson $resources }}
          {{- /* Each is a whole folder, since a file that is mounted by subPath is never updated. */}}
          volumeMounts:
            - {name: config, mountPath: /etc/mlipd/config, readOnly: true}
            - {name: cache, mountPath: /cache}
            - {name: tmp, mountPath: /tmp}
            {{- if .Values.modelVolume }}
            - {name: models, mountPath: /models, readOnly: true}
            {{- end }}
            {{- if .Values.access.tokensSecret }}
            - {name: tokens, mountPath: /etc/mlipd/tokens, readOnly: true}
            {{- end }}
            {{- if .Values.access.tlsSecret }}
            - {name: tls, mountPath: /etc/mlipd/tls, readOnly: true}
            {{- end }}
            {{- if .Values.access.clientCaSecret }}
            - {name: client-ca, mountPath: /etc/mlipd/client-ca, readOnly: true}
            {{- end }}
      volumes:
        - name: config
          configMap:
            name: {{ include "mlipd.name" . }}
        - {name: cache, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
        {{- with .Values.modelVolume }}
        - name: models
          {{- toYaml . | nindent 10 }}
        {{- end }}
        {{- with .Values.access.tokensSecret }}
        - name: tokens
          secret:
            secretName: {{ quote . }}
            items: [{key: tokens.toml, path: tokens.toml}]
        {{- end }}
        {{- with .Values.access.tlsSecret }}
        - name: tls
          secret:
            secretName: {{ quote . }}
            items: [{key: tls.crt, path: tls.crt}, {key: tls.key, path: tls.key}]
        {{- end }}
        {{- with .Values.access.clientCaSecret }}
        - name: client-ca
          secret:
            secretName: {{ quote . }}
            {{- /* The secret may also hold the authority's key, which the pod must not get. */}}
            items: [{key: ca.crt, path: ca.crt}]
        {{- end }}

{{/*
Whatever needs a restart is an argument and stays out of the ConfigMap. So a change of it replaces the pods, and an old
pod never reads settings that were meant for a new one.
*/}}
{{- define "mlipd.arguments" -}}
{{- $host := .Values.ipv6 | ternary "[::]" "0.0.0.0" -}}
- serve
- --config=/etc/mlipd/config/mlipd.toml
- --listen={{ $host }}:50051
- --probe-listen={{ $host }}:50052
- --shutdown-delay={{ int .Values.shutdown.delay }}
- --shutdown-grace={{ int .Values.shutdown.grace }}
{{- range until (int .Values.gpu.count) }}
- --device=cuda:{{ . }}
{{- else }}
- --device=cpu
{{- end }}

{{- range $name, $file := .Values.embeddings }}
- {{ print "--embedding=" $name "=" $file | toJson }}
{{- end }}

{{- with .Values.access }}
{{- if and .anonymous (or .tokensSecret .clientCaSecret) }}
{{- fail "access.anonymous contradicts access.tokensSecret and access.clientCaSecret" }}
{{- else if .anonymous }}
- --allow-anonymous
{{- else if not (or .tokensSecret .clientCaSecret) }}
{{- fail "say who may call: set access.tokensSecret, access.clientCaSecret or access.anonymous" }}
{{- end }}
{{- if .tokensSecret }}
- --tokens=/etc/mlipd/tokens/tokens.toml
{{- end }}
{{- if .tlsSecret }}
- --tls-cert=/etc/mlipd/tls/tls.crt
- --tls-key=/etc/mlipd/tls/tls.key
{{- else if .clientCaSecret }}
{{- fail "access.clientCaSecret needs access.tlsSecret" }}
{{- end }}
{{- if .clientCaSecret }}
- --tls-client-ca=/etc/mlipd/client-ca/ca.crt
{{- end }}
{{- end }}

{{- range $key, $value := .Values.settings }}
{{- $flag := print "--" (replace "_" "-" $key) }}
{{- if kindIs "string" $value }}
- {{ print $flag "=" $value | toJson }}
{{- else if not (kindIs "bool" $value) }}
{{- /* Printed plainly, forty million would be 4e+07. */}}
- {{ $flag }}={{ toJson $value }}
{{- else if $value }}
- {{ $flag }}
{{- end }}
{{- end }}
{{- end }}

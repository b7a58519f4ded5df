# Build the image from deploy/Dockerfile, and push it where the cluster can pull it.
image:
  repository: mlipd
  # By default the chart's appVersion, and then -cpu or -cuda.
  tag: ""
  pullPolicy: IfNotPresent
  # The names of secrets.
  pullSecrets: []

# Who may call. One of the first three must be set. Each secret is named here, and made by you.
access:
  # With the key tokens.toml.
  tokensSecret: ""
  # With the key ca.crt, for mutual TLS.
  clientCaSecret: ""
  # Serve anyone who can connect.
  anonymous: false
  # With the keys tls.crt and tls.key.
  tlsSecret: ""

# `name: SOURCE`, or `name: {source: SOURCE, dtype: float64, terms: ["d3:pbe"]}`. A list of sources is a committee.
# None means 7net-0. A change needs no restart.
models: {}

# EMLE models, as `name: /models/FILE.mat`. A change replaces the pods.
embeddings: {}

# A volume to mount read-only at /models, such as `persistentVolumeClaim: {claimName: models}`.
modelVolume: {}

# Settings of `mlipd serve`, spelt as in its configuration file. A change replaces the pods.
settings:
  log_format: json

# More variables for the container, such as `{name: MLIPD_LOG, value: debug}`.
env: []

# Without autoscaling.
replicas: 2

# A replica's requests and limits alike, since the server sizes its threads and budgets by the limits.
resources:
  cpu: 4
  memory: 16Gi

gpu:
  # NVIDIA GPUs for each replica. With none it computes on the CPU.
  count: 0
  resource: nvidia.com/gpu

# Seconds that a replica may take to fetch and load its models, before it is restarted.
startupSeconds: 600

shutdown:
  # Seconds for which a stopping replica still takes calls, while services and DNS forget it.
  delay: 10
  # Seconds after that for the calls under way. Make it longer than the longest evaluation.
  grace: 60

# Listen on [::], for a cluster whose pods have IPv6 addresses.
ipv6: false

service:
  type: ClusterIP
  annotations: {}

disruptionBudget:
  enabled: true
  maxUnavailable: 1

networkPolicy:
  enabled: true
  # Who may connect, Prometheus included. This is every pod of the release's namespace.
  from:
    - podSelector: {}

# For the Prometheus Operator.
serviceMonitor:
  enabled: false
  # Those by which your Prometheus selects monitors.
  labels: {}
  interval: 15s
  # With access.tokensSecret: a secret whose key `token` holds one of the tokens.
  tokenSecret: ""
  # With access.tlsSecret: a secret whose ca.crt vouches for the server. By default Prometheus trusts its system's roots.
  caSecret: ""
  # A name in the server's certificate. By default the headless service's, NAME-headless.NAMESPACE.svc.
  serverName: ""
  # With access.clientCaSecret: a secret with Prometheus's own tls.crt and tls.key.
  clientSecret: ""

# The rules of alerts.yaml, for the Prometheus Operator. They watch every release, so enable them in one.
prometheusRule:
  enabled: false
  labels: {}

# For KEDA. It needs serviceMonitor.
autoscaling:
  enabled: false
  # The URL at which KEDA reaches Prometheus.
  prometheus: ""
  minReplicas: 2
  maxReplicas: 8
  # There is a replica for every so many atoms that wait, on average over a minute.
  queuedAtoms: 1000

# The rest goes into the pod as it is.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile:
    type: RuntimeDefault
podAnnotations: {}
runtimeClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}

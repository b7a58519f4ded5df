# Prometheus rules for servers that are scraped as job="mlipd". The labels namespace and service tell releases apart.
groups:
  - name: mlipd
    rules:
      - alert: MlipdNotScraped
        expr: up{job="mlipd"} == 0 or absent(up{job="mlipd"})
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Prometheus cannot read a replica's metrics. Check the replica, the token and the network policy.

      - alert: MlipdNoReplicaReady
        expr: |
          group by (namespace, service) (up{job="mlipd"})
          unless group by (namespace, service) (mlipd_ready == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No replica reports that it is ready, so simulations are waiting or failing.

      - alert: MlipdReplicaNotReady
        expr: mlipd_ready == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is stuck loading its models, or has lost a GPU."

      - alert: MlipdReloadFailed
        expr: mlipd_reload_ok == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new files and serves the old state. It would not survive a restart."

      - alert: MlipdModelsDiffer
        expr: |
          count by (namespace, service, model) (
            group by (namespace, service, model, sha256, precision) (mlipd_model_info)
          ) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Replicas serve different potentials as {{ $labels.model }}.

      # A series begins with its first error, which increase() does not see.
      - alert: MlipdInternalErrors
        expr: |
          sum by (namespace, service, model) (
            increase(mlipd_requests_total{code="INTERNAL"}[10m]) > 0
            or (mlipd_requests_total{code="INTERNAL"} > 0 unless mlipd_requests_total{code="INTERNAL"} offset 10m)
          )
        labels: {severity: warning}
        annotations:
          summary: Requests for {{ $labels.model }} met a fault in the server. Its log has the cause.

      - alert: MlipdOverloaded
        expr: |
          sum by (namespace, service) (rate(mlipd_requests_total{code="UNAVAILABLE"}[5m]))
          / sum by (namespace, service) (rate(mlipd_requests_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests are turned away."

      - alert: MlipdLongWaits
        expr: |
          sum by (namespace, service, model) (rate(mlipd_queue_duration_seconds_sum[5m]))
          / sum by (namespace, service, model) (rate(mlipd_queue_duration_seconds_count[5m])) > 5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Requests for {{ $labels.model }} wait {{ $value | humanizeDuration }} on average.

      - alert: MlipdQueueMemoryFull
        expr: mlipd_held_bytes / mlipd_held_limit_bytes > 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has all but used up its queue_memory."

      - alert: MlipdRefusals
        expr: sum by (namespace, service, reason) (rate(mlipd_refusals_total[5m])) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Callers are being refused, for the reason "{{ $labels.reason }}".

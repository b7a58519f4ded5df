# Envoy in front of the replicas behind one DNS name:  envoy -c deploy/envoy.yaml
#
# It balances each call, where a Kubernetes service balances connections. Tokens pass through. Both sides are plaintext.
static_resources:
  listeners:
    - name: mlipd
      address:
        socket_address: {address: 0.0.0.0, port_value: 50051}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: mlipd
                # A simulation's stream may be quiet for hours. Pings find the peers that have gone.
                stream_idle_timeout: 0s
                http2_protocol_options:
                  connection_keepalive: {interval: 60s, timeout: 30s}
                route_config:
                  virtual_hosts:
                    - name: mlipd
                      domains: ["*"]
                      routes:
                        - match: {prefix: /, grpc: {}}
                          # Only a request that fits here can be sent again. It is the server's largest message.
                          request_body_buffer_limit: 67108869
                          route:
                            cluster: replicas
                            # A call has the deadline that its caller gave it, and no other.
                            timeout: 0s
                            max_stream_duration: {grpc_timeout_header_max: 0s}
                            # An evaluation is a pure function, so it may go again until its answer has begun.
                            retry_policy:
                              retry_on: connect-failure,refused-stream,reset,unavailable
                              num_retries: 3
                              retry_host_predicate:
                                - name: envoy.retry_host_predicates.previous_hosts
                                  typed_config:
                                    "@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate
                              host_selection_retry_max_attempts: 10
                http_filters:
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: replicas
      # Each address of the name is a replica. This is the headless service of a Helm release called "mlipd".
      type: STRICT_DNS
      dns_lookup_family: V4_PREFERRED
      load_assignment:
        cluster_name: replicas
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: mlipd-headless, port_value: 50051}
      connect_timeout: 2s
      lb_policy: LEAST_REQUEST
      # By default Envoy disregards health once most replicas are down.
      common_lb_config:
        healthy_panic_threshold: {value: 0}
      health_checks:
        - grpc_health_check: {service_name: mlipd.v1.PotentialService}
          interval: 1s
          # The default leaves an unused cluster unchecked for a minute.
          no_traffic_interval: 1s
          timeout: 5s
          healthy_threshold: 1
          unhealthy_threshold: 2
      # The replicas have limits of their own. Envoy's are 1,024 calls and three retries, fewer than a restart needs.
      circuit_breakers:
        thresholds:
          - max_requests: 65536
            max_pending_requests: 65536
            retry_budget: {budget_percent: {value: 50}, min_retry_concurrency: 256}
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options:
              connection_keepalive: {interval: 30s, timeout: 20s}

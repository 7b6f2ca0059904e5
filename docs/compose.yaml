# One operator with Prometheus and Grafana. docs/deployment.md says how to run this.
# It has been checked with `docker compose config`, and has not been run.
name: dvnode

# The host's network reaches a beacon node on localhost, and needs no port to be published. Only the
# operator's own port is open to others.
x-service: &service
  network_mode: host
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: [no-new-privileges:true]

services:
  dvnode:
    <<: *service
    build: ..
    user: ${OWNER:?set OWNER to the UID:GID that owns the data directory}
    read_only: true
    stop_grace_period: 30s
    ulimits: {core: 0} # A core dump would hold the key shares.
    volumes:
      - type: bind
        source: ${DATA_DIR:?set DATA_DIR to the absolute path of the data directory}
        target: /data
        bind: {create_host_path: false}

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/dvnode.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=127.0.0.1:9090
    configs:
      - {source: scrape, target: /etc/prometheus/dvnode.yml}
    volumes:
      - ../metrics/alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus

  grafana:
    <<: *service
    image: grafana/grafana:12.1.0
    environment:
      # Whoever reaches this machine's loopback may look, and nobody can log in.
      GF_SERVER_HTTP_ADDR: 127.0.0.1
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    configs:
      - {source: datasource, target: /etc/grafana/provisioning/datasources/dvnode.yml}
      - {source: dashboards, target: /etc/grafana/provisioning/dashboards/dvnode.yml}
    volumes:
      - ../metrics/dashboard-cluster.json:/etc/dashboards/cluster.json:ro
      - ../metrics/dashboard-consensus.json:/etc/dashboards/consensus.json:ro

configs:
  scrape:
    content: |
      rule_files: [alerts.yml]
      scrape_configs:
        - job_name: dvnode
          scrape_interval: 15s
          static_configs:
            - targets: ["127.0.0.1:9660"]
  datasource:
    content: |
      apiVersion: 1
      datasources:
        - {name: Prometheus, type: prometheus, access: proxy, url: "http://127.0.0.1:9090", isDefault: true}
  dashboards:
    content: |
      apiVersion: 1
      providers:
        - {name: dvnode, type: file, options: {path: /etc/dashboards}}

volumes:
  prometheus:

apiVersion: 1
providers:
  - name: bms
    type: file
    options:
      path: /etc/grafana/dashboards

apiVersion: 1
providers:
  - name: Kneecast
    folder: Kneecast
    type: file
    options: {path: /etc/grafana/dashboards}

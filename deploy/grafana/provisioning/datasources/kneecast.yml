apiVersion: 1
datasources:
  - name: Kneecast metrics
    uid: kneecast-metrics
    type: prometheus
    access: proxy
    url: http://prometheus:9090
    isDefault: true
    jsonData: {timeInterval: 10s}
  - name: Kneecast store
    uid: kneecast-store
    type: grafana-postgresql-datasource
    access: proxy
    url: $STORE_ADDRESS
    user: grafana
    jsonData:
      database: $STORE_DATABASE
      sslmode: $STORE_SSLMODE
      postgresVersion: 1500
    secureJsonData:
      password: $GRAFANA_DATABASE_PASSWORD

apiVersion: 1
datasources:
  - name: Clearwell's Prometheus
    uid: clearwell-prometheus  # the dashboards name it by this
    type: prometheus
    access: proxy
    url: http://prometheus:9090
    jsonData:
      timeInterval: 15s  # the scrape interval

apiVersion: 1
providers:
  - {name: streamfilter, folder: streamfilter, type: file, options: {path: /etc/grafana/dashboards}}

apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: skerry
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      app.kubernetes.io/name: skerry
      app.kubernetes.io/component: server
  endpoints:
    - port: metrics
      path: /metrics
      interval: 15s

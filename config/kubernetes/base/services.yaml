# For clients: the pods that are ready.
apiVersion: v1
kind: Service
metadata:
  name: skerry
spec:
  selector:
    app.kubernetes.io/name: skerry
    app.kubernetes.io/component: server
  ports:
    - name: redis
      port: 6379
      targetPort: redis
---
# A lasting name for each pod. Replication and Prometheus need it before the pod is ready.
apiVersion: v1
kind: Service
metadata:
  name: skerry-pods
  labels:
    app.kubernetes.io/name: skerry
    app.kubernetes.io/component: server
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: skerry
    app.kubernetes.io/component: server
  ports:
    - name: redis
      port: 6379
      targetPort: redis
    - name: metrics
      port: 9121
      targetPort: metrics

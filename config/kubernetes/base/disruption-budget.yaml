apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: skerry
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: skerry
      app.kubernetes.io/component: server

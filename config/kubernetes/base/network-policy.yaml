# Covers the servers and, where there are any, the Sentinels.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: skerry
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: skerry
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              skerry-client: "true"
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: skerry
      ports:
        - port: 6379
        - port: 26379
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
      ports:
        - port: 9121

# The bus has no password: whoever reaches it can take slots. So only the nodes may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: skerry-bus
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: skerry
      app.kubernetes.io/component: server
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: skerry
              app.kubernetes.io/component: server
      ports:
        - port: 16379

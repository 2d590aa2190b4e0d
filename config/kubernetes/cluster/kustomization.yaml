# A Redis Cluster of three primaries and three replicas, which forms by itself.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../base
  - bus-policy.yaml

patches:
  - path: nodes.yaml

configMapGenerator:
  - name: skerry
    behavior: merge
    files:
      - start-node.sh
      - join-cluster.sh

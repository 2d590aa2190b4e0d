# A primary, two replicas and three stock Sentinels.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../base
  - sentinel.yaml

patches:
  - path: servers.yaml

configMapGenerator:
  - name: skerry
    behavior: merge
    files:
      - ask-sentinels.sh
      - hand-over.sh
      - start-server.sh
      - start-sentinel.sh

# One Skerry with a volume. It needs a Secret named skerry with a key named password.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - statefulset.yaml
  - services.yaml
  - disruption-budget.yaml
  - network-policy.yaml

configMapGenerator:
  - name: skerry
    files:
      - skerry.conf

# The high-availability set-up, in which a write is answered only once a replica has it.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../high-availability

patches:
  - path: servers.yaml

# These manifests have never been run; tests check only that their commands and settings parse.
#   docker build -f deploy/Dockerfile --build-arg 'EXTRAS=[cluster]' -t YOUR-REGISTRY/kalmand:cluster .
#   (push it, and name it below)
#   kubectl apply -k deploy/cluster
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [kubernetes/nats.yaml, kubernetes/gateway.yaml, kubernetes/worker.yaml]
images:
  - { name: kalmand, newName: kalmand, newTag: cluster }
configMapGenerator:
  - { name: kalmand, files: [kalmand.toml] }
  - { name: nats, files: [nats.conf] }

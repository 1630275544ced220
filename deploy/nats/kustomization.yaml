apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: botplane
resources: [cluster.yaml]
configMapGenerator:
  - name: nats
    files: [nats.conf]

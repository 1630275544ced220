# A base: docs/deployment.md has the overlay and the Secrets that it needs.
# It sets no `namespace`, because the Roles belong with the instances.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../nats, api.yaml, worker.yaml, rbac.yaml]
configMapGenerator:
  - name: botplane
    namespace: botplane
    literals:
      - BOTPLANE_STREAM_REPLICAS=3
      - BOTPLANE_NATS_TLS_CA=/etc/nats/ca.crt
      - BOTPLANE_ORCHESTRATOR=kubernetes
      - BOTPLANE_K8S_NAMESPACE=botplane-instances
      - BOTPLANE_PUBLIC_URL=http://api.botplane.svc:8000

# Neither role has any right in the namespace that holds botplane's own Secrets.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: api
  namespace: botplane
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: botplane-api
  namespace: botplane-instances
rules:
  # To show an instance's log.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list]
  - apiGroups: [""]
    resources: [pods/log]
    verbs: [get]
  # For /health.
  - apiGroups: [apps]
    resources: [deployments]
    verbs: [list]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: botplane-api
  namespace: botplane-instances
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: botplane-api }
subjects:
  - { kind: ServiceAccount, name: api, namespace: botplane }
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: worker
  namespace: botplane
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: botplane-worker
  namespace: botplane-instances
rules:
  - apiGroups: [apps]
    resources: [deployments]
    verbs: [get, list, watch, create, update, delete]
  - apiGroups: [""]
    resources: [services, secrets, configmaps]
    verbs: [get, list, watch, create, update, delete]
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [get, list, watch, create, delete]
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: botplane-worker
  namespace: botplane-instances
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: botplane-worker }
subjects:
  - { kind: ServiceAccount, name: worker, namespace: botplane }

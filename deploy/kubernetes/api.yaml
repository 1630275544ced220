apiVersion: apps/v1
kind: Deployment
metadata:
  name: api
  namespace: botplane
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: botplane
      app.kubernetes.io/component: api
  template:
    metadata:
      labels: *labels
    spec:
      serviceAccountName: api
      enableServiceLinks: false # their variables could be taken for settings
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: { matchLabels: *labels }
      containers:
        - name: api
          image: botplane
          args: [api, --host, 0.0.0.0, --port, "8000"]
          envFrom:
            - configMapRef: { name: botplane }
            - secretRef: { name: botplane }
          env:
            - name: BOTPLANE_NATS_URL
              value: "\
                tls://botplane:$(NATS_PASSWORD)@nats-0.nats:4222,\
                tls://botplane:$(NATS_PASSWORD)@nats-1.nats:4222,\
                tls://botplane:$(NATS_PASSWORD)@nats-2.nats:4222"
          ports:
            - { name: http, containerPort: 8000 }
          startupProbe:
            httpGet: { path: /api/v1/health, port: http }
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: { path: /api/v1/health, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          # Not /api/v1/ready: without Postgres every pod would leave the Service at once, when
          # they can still take heartbeats and signals.
          readinessProbe:
            httpGet: { path: /api/v1/health, port: http }
            timeoutSeconds: 5
          lifecycle:
            preStop:
              exec:
                command: [sleep, "5"] # until the Service has stopped sending to it
          resources:
            requests: { cpu: 500m, memory: 512Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: nats-authority, mountPath: /etc/nats }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: nats-authority
          secret:
            secretName: nats-tls
            items: [{ key: ca.crt, path: ca.crt }]
        - name: tmp
          emptyDir: { sizeLimit: 64Mi }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: api
  namespace: botplane
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: botplane
      app.kubernetes.io/component: api
---
apiVersion: v1
kind: Service
metadata:
  name: api
  namespace: botplane
spec:
  selector:
    app.kubernetes.io/name: botplane
    app.kubernetes.io/component: api
  ports:
    - { name: http, port: 8000, targetPort: http }

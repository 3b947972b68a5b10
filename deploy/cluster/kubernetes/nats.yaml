# Never run: see ../kustomization.yaml. If you have NATS 2.11 or later already, leave this file out.
apiVersion: v1
kind: Service
metadata: { name: nats }
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # the servers must find each other before any is ready
  selector: { app: nats }
  ports:
    - { name: client, port: 4222 }
    - { name: routes, port: 6222 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: nats }
spec:
  serviceName: nats
  replicas: 3
  podManagementPolicy: Parallel
  selector: { matchLabels: { app: nats } }
  template:
    metadata: { labels: { app: nats } }
    spec:
      securityContext: { runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001 }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: { matchLabels: { app: nats } }
      containers:
        - name: nats
          image: nats:2.15-alpine
          args: [--config, /etc/nats/kalmand/nats.conf]
          env:
            - { name: SERVER_NAME, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
            - { name: ROUTE_0, value: "nats://nats-0.nats:6222" }
            - { name: ROUTE_1, value: "nats://nats-1.nats:6222" }
            - { name: ROUTE_2, value: "nats://nats-2.nats:6222" }
          readinessProbe: { httpGet: { path: /healthz, port: 8222 } }
          resources: { requests: { cpu: 500m, memory: 1Gi } }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: settings, mountPath: /etc/nats/kalmand }
      volumes:
        - { name: settings, configMap: { name: nats } }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec: { accessModes: [ReadWriteOnce], resources: { requests: { storage: 20Gi } } }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: nats }
spec:
  maxUnavailable: 1
  selector: { matchLabels: { app: nats } }
---
# The servers have no credentials, so only kalmand may reach them.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: { name: nats }
spec:
  podSelector: { matchLabels: { app: nats } }
  ingress:
    - from:
        - podSelector:
            matchExpressions: [{ key: app, operator: In, values: [nats, kalmand-gateway, kalmand-worker] }]

# Never run: see ../kustomization.yaml.
apiVersion: apps/v1
kind: Deployment
metadata: { name: kalmand-gateway }
spec:
  replicas: 2
  selector: { matchLabels: { app: kalmand-gateway } }
  template:
    metadata:
      labels: { app: kalmand-gateway }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "7704" }
    spec:
      terminationGracePeriodSeconds: 90
      securityContext: { runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001 }
      containers:
        - name: gateway
          image: kalmand
          args: [gateway, --config=/etc/kalmand/cluster/kalmand.toml]
          securityContext: { allowPrivilegeEscalation: false, capabilities: { drop: [ALL] } }
          startupProbe: { httpGet: { path: /healthz, port: 7704 }, periodSeconds: 2, failureThreshold: 60 }
          livenessProbe: { httpGet: { path: /healthz, port: 7704 }, timeoutSeconds: 5, failureThreshold: 6 }
          readinessProbe: { httpGet: { path: /readyz, port: 7704 }, periodSeconds: 5, timeoutSeconds: 5 }
          resources: { requests: { cpu: "1", memory: 512Mi } }
          volumeMounts:
            - { name: settings, mountPath: /etc/kalmand/cluster }
      volumes:
        - { name: settings, configMap: { name: kalmand } }
---
apiVersion: v1
kind: Service
metadata: { name: kalmand }
spec:
  selector: { app: kalmand-gateway }
  # A client's results and control sockets should reach the same gateway, as each has an epoch of its own.
  sessionAffinity: ClientIP
  ports:
    - { name: measurements, port: 7701 }
    - { name: results, port: 7702 }
    - { name: control, port: 7703 }

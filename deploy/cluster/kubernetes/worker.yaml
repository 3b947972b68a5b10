# Never run: see ../kustomization.yaml. Workers keep nothing on disk, so scale this up and down freely.
apiVersion: apps/v1
kind: Deployment
metadata: { name: kalmand-worker }
spec:
  replicas: 2
  selector: { matchLabels: { app: kalmand-worker } }
  template:
    metadata:
      labels: { app: kalmand-worker }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "7704" }
    spec:
      terminationGracePeriodSeconds: 30
      securityContext: { runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001 }
      containers:
        - name: worker
          image: kalmand
          args: [worker, --config=/etc/kalmand/cluster/kalmand.toml, "--http=0.0.0.0:7704"]
          securityContext: { allowPrivilegeEscalation: false, capabilities: { drop: [ALL] } }
          startupProbe: { httpGet: { path: /healthz, port: 7704 }, periodSeconds: 2, failureThreshold: 60 }
          livenessProbe: { httpGet: { path: /healthz, port: 7704 }, timeoutSeconds: 5, failureThreshold: 6 }
          readinessProbe: { httpGet: { path: /readyz, port: 7704 }, periodSeconds: 5, timeoutSeconds: 5 }
          resources: { requests: { cpu: "1", memory: 2Gi } }
          volumeMounts:
            - { name: settings, mountPath: /etc/kalmand/cluster }
      volumes:
        - { name: settings, configMap: { name: kalmand } }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: kalmand-worker }
spec:
  maxUnavailable: 1
  selector: { matchLabels: { app: kalmand-worker } }

apiVersion: v1
kind: Service
metadata:
  name: allot-router
spec:
  selector: { app.kubernetes.io/name: allot, app.kubernetes.io/component: router }
  ports:
    - { name: grpc, port: 7400 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: allot-router
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: allot, app.kubernetes.io/component: router }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: allot-router
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  selector:
    matchLabels: { app.kubernetes.io/name: allot, app.kubernetes.io/component: router }
  template:
    metadata:
      labels: { app.kubernetes.io/name: allot, app.kubernetes.io/component: router }
    spec:
      automountServiceAccountToken: false
      # Services named allot-* would set ALLOT_* variables, which is where options come from.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: allot, app.kubernetes.io/component: router }
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: allot, app.kubernetes.io/component: router }
      containers:
        - name: router
          image: allot-router
          args:
            - router
            - --cluster=/etc/allot/cluster/cluster.toml
            - --listen=0.0.0.0:7400
          env:
            - { name: ALLOT_CREDENTIALS, value: /etc/allot/credentials/router.pem }
            - { name: ALLOT_METRICS_LISTEN, value: "0.0.0.0:9464" }
          ports:
            - { name: grpc, containerPort: 7400 }
            - { name: metrics, containerPort: 9464 }
          # Kubernetes' own gRPC probes cannot present a certificate.
          livenessProbe:
            exec: { command: [/bin/allot, health, --live] }
            periodSeconds: 10
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            exec: { command: [/bin/allot, health, --ready] }
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 2
          # A router takes no connection after SIGTERM, so the Service must drop it first.
          lifecycle:
            preStop: { sleep: { seconds: 5 } }
          resources:
            requests: { cpu: "1", memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          # A file that is mounted by subPath would never be updated.
          volumeMounts:
            - { name: cluster, mountPath: /etc/allot/cluster, readOnly: true }
            - { name: credentials, mountPath: /etc/allot/credentials, readOnly: true }
      volumes:
        - name: cluster
          configMap: { name: allot-cluster }
        - name: credentials
          # Root owns the file, and the server reads it through fsGroup.
          secret: { secretName: allot-router-credentials, defaultMode: 0440 }

apiVersion: v1
kind: Service
metadata:
  name: allot-shard
spec:
  clusterIP: None
  # Replicas become ready by talking to each other, so their names must resolve before that.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: allot, app.kubernetes.io/component: shard }
  ports:
    - { name: grpc, port: 7411 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: allot-shard
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: allot, app.kubernetes.io/component: shard }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: allot-shard
spec:
  serviceName: allot-shard
  replicas: 3
  # A shard is founded only when all its replicas run. Updates still go one pod at a time.
  podManagementPolicy: Parallel
  # Routers may have a pod's old address cached for this long, and it may be the next to lead.
  minReadySeconds: 30
  selector:
    matchLabels: { app.kubernetes.io/name: allot, app.kubernetes.io/component: shard }
  template:
    metadata:
      labels: { app.kubernetes.io/name: allot, app.kubernetes.io/component: shard }
    spec:
      automountServiceAccountToken: false
      # Services named allot-* would set ALLOT_* variables, which is where options come from.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: { app.kubernetes.io/name: allot, app.kubernetes.io/component: shard }
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: allot, app.kubernetes.io/component: shard }
      containers:
        - name: shard
          image: allot-shard
          args:
            - shard
            - --cluster=/etc/allot/cluster/cluster.toml
            - --advertise=$(POD).$(SERVICE):7411
            - --listen=0.0.0.0:7411
            # A folder that the replica makes is closed to other users. A volume's top may not be.
            - --data-dir=/data/replica
          env:
            - name: POD
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - name: SERVICE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['app.kubernetes.io/instance']
            - name: ALLOT_MACHINE
              valueFrom: { fieldRef: { fieldPath: spec.nodeName } }
            - { name: ALLOT_CREDENTIALS, value: /etc/allot/credentials/shard.pem }
            - { name: ALLOT_METRICS_LISTEN, value: "0.0.0.0:9464" }
          ports:
            - { name: grpc, containerPort: 7411 }
            - { name: metrics, containerPort: 9464 }
          # Kubernetes' own gRPC probes cannot present a certificate. A replica does not answer
          # while it loads a checkpoint, so it may be silent for an hour at first, then ten minutes.
          startupProbe:
            exec: { command: [/bin/allot, health, --live, "--endpoint=127.0.0.1:7411"] }
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 1800
          livenessProbe:
            exec: { command: [/bin/allot, health, --live, "--endpoint=127.0.0.1:7411"] }
            periodSeconds: 30
            timeoutSeconds: 10
            failureThreshold: 20
          readinessProbe:
            exec: { command: [/bin/allot, health, --ready, "--endpoint=127.0.0.1:7411"] }
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 2
          # There is no limit on CPU, because a throttled leader holds up every query.
          resources:
            requests: { cpu: "1", memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          # A file that is mounted by subPath would never be updated.
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: cluster, mountPath: /etc/allot/cluster, readOnly: true }
            - { name: credentials, mountPath: /etc/allot/credentials, readOnly: true }
      volumes:
        - name: cluster
          configMap: { name: allot-cluster }
        - name: credentials
          # Root owns the file, and the server reads it through fsGroup.
          secret: { secretName: allot-shard-credentials, defaultMode: 0440 }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 10Gi }

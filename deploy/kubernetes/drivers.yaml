apiVersion: v1
kind: Service
metadata:
  name: tidewheel-driver
spec:
  clusterIP: None
  # Drivers must find each other to elect a leader before any is ready.
  publishNotReadyAddresses: true
  selector: { app: tidewheel-driver }
  ports:
    - { name: rpc, port: 7077 }
    - { name: web, port: 4040 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tidewheel-driver
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: tidewheel-driver }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tidewheel-driver
spec:
  serviceName: tidewheel-driver
  replicas: 3
  # A pod's number is its driver's id, and ids start at 1. This needs Kubernetes 1.28.
  ordinals: { start: 1 }
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: tidewheel-driver }
  template:
    metadata:
      labels: { app: tidewheel-driver }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: tidewheel-driver }
      containers:
        - name: driver
          image: tidewheel
          args: [driver, "--id=$(ID)", "--listen=0.0.0.0:7077", "--data-dir=/var/lib/tidewheel/log", "--ui=0.0.0.0:4040"]
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          envFrom:
            - configMapRef: { name: tidewheel }
          env:
            - name: TIDEWHEEL_TOKEN
              valueFrom:
                secretKeyRef: { name: tidewheel, key: token }
            - name: ID
              valueFrom:
                fieldRef: { fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']" }
          ports:
            - { name: rpc, containerPort: 7077 }
            - { name: web, containerPort: 4040 }
          # The kubelet's own gRPC probe cannot send the token.
          readinessProbe:
            exec: { command: [tidewheel, health, "127.0.0.1:7077"] }
            timeoutSeconds: 5
          resources:
            requests: { cpu: 500m, memory: 512Mi }
          volumeMounts:
            - { name: log, mountPath: /var/lib/tidewheel }
            - { name: data, mountPath: /data }
      volumes:
        - name: data
          persistentVolumeClaim: { claimName: tidewheel-data }
  volumeClaimTemplates:
    - metadata:
        name: log
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 5Gi

# Executors keep nothing of their own, so they can be scaled at any time.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tidewheel-executor
spec:
  replicas: 3
  selector:
    matchLabels: { app: tidewheel-executor }
  template:
    metadata:
      labels: { app: tidewheel-executor }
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
      containers:
        - name: executor
          image: tidewheel
          # --cores and --memory follow the limits below.
          args: [executor, "--listen=0.0.0.0:7078", "--advertise=$(POD_IP):7078"]
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          envFrom:
            - configMapRef: { name: tidewheel }
          env:
            - name: TIDEWHEEL_TOKEN
              valueFrom:
                secretKeyRef: { name: tidewheel, key: token }
            - name: POD_IP
              valueFrom:
                fieldRef: { fieldPath: status.podIP }
          ports:
            - { name: rpc, containerPort: 7078 }
          readinessProbe:
            exec: { command: [tidewheel, health, "127.0.0.1:7078"] }
            timeoutSeconds: 5
          resources:
            limits: { cpu: "2", memory: 4Gi }
          volumeMounts:
            - { name: data, mountPath: /data }
      volumes:
        - name: data
          persistentVolumeClaim: { claimName: tidewheel-data }

# Three servers, which jobs reach as `--server memserver:7070`. First make the key:
#   kubectl create secret generic farmem-key --from-file=key
apiVersion: v1
kind: Service
metadata:
  name: memserver
spec:
  # Headless, so that the name gives every server's own address. A load balancer would not do.
  clusterIP: None
  selector: {app: memserver}
  ports:
    - {name: pages, port: 7070}
    - {name: metrics, port: 9707}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: memserver
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: memserver}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: memserver
spec:
  serviceName: memserver
  replicas: 3
  # Time for jobs to find a new server, before the next one is drained.
  minReadySeconds: 60
  selector:
    matchLabels: {app: memserver}
  template:
    metadata:
      labels: {app: memserver}
    spec:
      # A server that gets SIGTERM stays until its pages have moved.
      terminationGracePeriodSeconds: 900
      securityContext:
        runAsNonRoot: true
        runAsUser: 65534
        fsGroup: 65534
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: DoNotSchedule
          labelSelector:
            matchLabels: {app: memserver}
      containers:
        - name: memserver
          image: farmem:0.1.0 # Built from deploy/Containerfile
          command: [memserver, --listen, "0.0.0.0:7070", --capacity, 8G]
          args: [--key-file, /etc/farmem/key, --metrics, "0.0.0.0:9707"]
          ports:
            - {name: pages, containerPort: 7070}
            - {name: metrics, containerPort: 9707}
          # There is no liveness probe: a restart loses pages, and /health fails during a drain.
          readinessProbe:
            httpGet: {path: /health, port: metrics}
          resources:
            limits: {memory: 9Gi}
          securityContext:
            capabilities: {drop: [ALL]}
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
          volumeMounts:
            - {name: key, mountPath: /etc/farmem, readOnly: true}
      volumes:
        - name: key
          secret: {secretName: farmem-key}

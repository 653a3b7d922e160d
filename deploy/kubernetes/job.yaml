# A job that farmem keeps inside its limit, on the node's disk. It sorts 1 GB in 256 MiB.
apiVersion: batch/v1
kind: Job
metadata:
  name: myjob
spec:
  template:
    spec:
      restartPolicy: Never
      containers:
        - name: job
          image: farmem:0.1.0 # Your image, with farmem in it
          command: [farmem, run, --summary, --spill, /spill, --]
          args: [sh, -c, "head -c 750M /dev/urandom | base64 | sort -S 2G | cksum"]
          resources:
            limits: {memory: 256Mi, ephemeral-storage: 4Gi}
          # This needs nothing of the cluster. With a device plugin for /dev/userfaultfd, request the
          # device instead, and run as any user, with no capability and RuntimeDefault.
          securityContext:
            runAsUser: 0
            capabilities: {drop: [ALL], add: [SYS_PTRACE]}
            seccompProfile: {type: Unconfined}
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
          volumeMounts:
            - {name: spill, mountPath: /spill}
      volumes:
        - {name: spill, emptyDir: {}}

apiVersion: batch/v1
kind: CronJob
metadata:
  name: tilespeckle-nightly
spec:
  schedule: "30 2 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      # The next night's run does whatever this one left.
      backoffLimit: 0
      activeDeadlineSeconds: 79200
      template:
        metadata:
          labels:
            tilespeckle/role: client
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            fsGroup: 10001
            fsGroupChangePolicy: OnRootMismatch
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: run
              image: your-registry/tilespeckle:1
              args: [tilespeckle, run, /data/nightly-archive.toml, --scheduler, "tls://tilespeckle-scheduler:8786"]
              env:
                - {name: DASK_CONFIG, value: /etc/tilespeckle/dask.yaml}
              resources:
                requests: {cpu: 500m, memory: 2Gi}
                limits: {memory: 2Gi}
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: tls, mountPath: /etc/tilespeckle/tls, readOnly: true}
                - {name: data, mountPath: /data}
          volumes:
            - {name: tls, secret: {secretName: tilespeckle-tls}}
            - {name: data, persistentVolumeClaim: {claimName: tilespeckle-data}}

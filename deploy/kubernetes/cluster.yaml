# Needs the Dask operator, the secret tilespeckle-tls, and your registry in each `image`. See docs/how-to/deploy.md.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: tilespeckle
spec:
  scheduler:
    spec:
      automountServiceAccountToken: false
      securityContext: &user
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: scheduler
          image: your-registry/tilespeckle:1
          args: [dask, scheduler, --protocol, tls, --port, "8786", --dashboard-address, ":8787"]
          env: &env
            - {name: DASK_CONFIG, value: /etc/tilespeckle/dask.yaml}
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          securityContext: &unprivileged
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - &tls-mount {name: tls, mountPath: /etc/tilespeckle/tls, readOnly: true}
      volumes:
        - &tls {name: tls, secret: {secretName: tilespeckle-tls}}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: tilespeckle
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 8
    spec:
      automountServiceAccountToken: false
      securityContext: *user
      containers:
        - name: worker
          image: your-registry/tilespeckle:1
          args:
            - dask
            - worker
            - tls://tilespeckle-scheduler:8786
            - --name=$(DASK_WORKER_NAME)
            - --nthreads=1
            - --memory-limit=2GiB
            - --dashboard-address=127.0.0.1:0
          env: *env
          resources:
            requests: {cpu: "1", memory: 2304Mi}
            limits: {memory: 2304Mi}
          securityContext: *unprivileged
          volumeMounts:
            - *tls-mount
            - {name: data, mountPath: /data}
      volumes:
        - *tls
        - {name: data, persistentVolumeClaim: {claimName: tilespeckle-data}}

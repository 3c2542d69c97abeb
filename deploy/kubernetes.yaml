# For the Dask Kubernetes operator. It needs the image in your registry, the secret sisnet-tls
# and the volume claim sisnet-data: see README.md.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: sisnet
spec:
  scheduler:
    spec:
      securityContext: &security
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      automountServiceAccountToken: false
      containers:
        - name: scheduler
          image: &image sisnet:0.1.0
          args: [scheduler.sh, /certs, "--dashboard-address=0.0.0.0:8787"]
          securityContext: &confined
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          env:
            - name: BIND
              value: 0.0.0.0  # so that `kubectl port-forward` reaches it too
            # The operator cannot scale down unless http-dashboard answers. That port asks for no
            # certificate, so it serves only /health.
            - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
              value: '["distributed.http.health"]'
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
          resources:
            requests: {cpu: "1", memory: 2Gi}
          volumeMounts: &mounts
            - {name: certs, mountPath: /certs, readOnly: true}
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
            - {name: kernels, mountPath: /cache}
      volumes: &volumes
        - name: certs
          secret: {secretName: sisnet-tls, defaultMode: 288}  # 0440
        - name: data
          persistentVolumeClaim: {claimName: sisnet-data}
        - {name: tmp, emptyDir: {}}
        - {name: kernels, emptyDir: {}}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: sisnet
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
  worker:
    replicas: 4
    spec:
      securityContext: *security
      automountServiceAccountToken: false
      containers:
        - name: worker
          image: *image
          securityContext: *confined
          args:
            - worker.sh
            - /certs
            - tls://sisnet-scheduler:8786
            - --name=$(DASK_WORKER_NAME)
            - --nthreads=2
            - --memory-limit=4GiB
          env:
            - name: BIND
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
          resources:
            requests: {cpu: "2", memory: 4Gi}
            limits: {memory: 4Gi}
          volumeMounts: *mounts
      volumes: *volumes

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
        fsGroup: 1000
      automountServiceAccountToken: false
      containers:
        - name: scheduler
          image: &image sisnet:0.1.0
          args: [scheduler.sh, /certs]
          env:
            - name: BIND
              value: 0.0.0.0  # so that `kubectl port-forward` reaches it too
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
          readinessProbe:
            tcpSocket: {port: tcp-comm}
          resources:
            requests: {cpu: "1", memory: 2Gi}
          volumeMounts: &mounts
            - {name: certs, mountPath: /certs, readOnly: true}
            - {name: data, mountPath: /data}
      volumes: &volumes
        - name: certs
          secret: {secretName: sisnet-tls, defaultMode: 288}  # 0440
        - name: data
          persistentVolumeClaim: {claimName: sisnet-data}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: sisnet
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
  worker:
    replicas: 4
    spec:
      securityContext: *security
      automountServiceAccountToken: false
      containers:
        - name: worker
          image: *image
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

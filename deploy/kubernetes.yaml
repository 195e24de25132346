# A cluster for the Dask Kubernetes operator, with mutual TLS. It needs, in its namespace:
#
#   - the image from deploy/Dockerfile, pushed to your registry and named under `image` below;
#   - a ReadWriteMany volume claim, mssm-dist-data, for studies, job files and results;
#   - the certificates: kubectl create secret generic mssm-dist-tls --from-file=DIR

apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: mssm-dist
spec:
  scheduler:
    spec:
      automountServiceAccountToken: false
      securityContext: &pod-security
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        seccompProfile: {type: RuntimeDefault}
      volumes: &volumes
        - name: tls
          secret:
            secretName: mssm-dist-tls
            defaultMode: 288 # 0440
        - name: data
          persistentVolumeClaim: {claimName: mssm-dist-data}
      containers:
        - name: scheduler
          image: &image YOUR_REGISTRY/mssm-dist:latest
          # The dashboard has no login, so it stays on the pod's loopback: use kubectl port-forward.
          args:
            - dask
            - scheduler
            - --protocol=tls
            - --host=0.0.0.0
            - --port=8786
            - --dashboard-address=127.0.0.1:8787
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
          readinessProbe:
            exec:
              command:
                - python
                - -c
                - import urllib.request as web; web.urlopen("http://127.0.0.1:8787/health")
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 8Gi}
            limits: {memory: 8Gi}
          env: &environment
            # Without this the operator gives the workers a tcp:// address.
            - {name: DASK_SCHEDULER_ADDRESS, value: "tls://mssm-dist-scheduler:8786"}
            - {name: DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION, value: "True"}
            - {name: DASK_DISTRIBUTED__COMM__DEFAULT_SCHEME, value: tls}
            - {name: DASK_DISTRIBUTED__COMM__TLS__CA_FILE, value: /tls/ca.pem}
            - {name: DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT, value: /tls/scheduler.pem}
            - {name: DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY, value: /tls/scheduler.key}
            - {name: DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT, value: /tls/worker.pem}
            - {name: DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY, value: /tls/worker.key}
            - {name: DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT, value: /tls/client.pem}
            - {name: DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY, value: /tls/client.key}
          volumeMounts: &mounts
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: data, mountPath: /data}
          securityContext: &container-security
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: mssm-dist
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
  worker:
    replicas: 4
    spec:
      automountServiceAccountToken: false
      securityContext: *pod-security
      volumes: *volumes
      containers:
        - name: worker
          image: *image
          args:
            - dask
            - worker
            - $(DASK_SCHEDULER_ADDRESS)
            - --name=$(DASK_WORKER_NAME)
            - --nthreads=1
            - --memory-limit=4GiB
            - --no-dashboard
            - --dashboard-address=127.0.0.1:0
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
          env: *environment
          volumeMounts: *mounts
          securityContext: *container-security

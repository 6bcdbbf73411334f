# One retrain on a cluster of its own, for the Dask operator. cronjob.yaml creates it every night.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: lss-retrain
spec:
  job:
    spec:
      restartPolicy: Never # the operator's default would retry a refused model for ever
      automountServiceAccountToken: false
      securityContext: &pod
        runAsNonRoot: true
        runAsUser: 1000
        fsGroup: 1000
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: job
          image: &image registry.example.org/lss-dask:0.2.0
          args:
            [lss-dask, retrain, /jobs/job.toml, "--scheduler=tls://lss-retrain-scheduler:8786",
             --log-format=json]
          resources:
            requests: { cpu: "1", memory: 4Gi }
          securityContext: &container
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - &certs { name: certs, mountPath: /certs, readOnly: true }
            - &data { name: data, mountPath: /data, readOnly: true }
            - &scratch { name: work, mountPath: /scratch, subPath: scratch }
            - { name: work, mountPath: /registry, subPath: registry }
            - { name: files, mountPath: /jobs, readOnly: true }
      volumes:
        - &certs-volume { name: certs, secret: { secretName: lss-certs, defaultMode: 288 } } # 0440
        - &data-volume { name: data, persistentVolumeClaim: { claimName: lss-data, readOnly: true } }
        - &work-volume { name: work, persistentVolumeClaim: { claimName: lss-work } }
        - { name: files, configMap: { name: lss-retrain } }
  cluster:
    spec:
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: *pod
          containers:
            - name: scheduler
              image: *image
              args:
                [dask, scheduler, --protocol=tls, --port=8786,
                 --no-dashboard, "--dashboard-address=127.0.0.1:0",
                 --tls-ca-file=/certs/ca.pem, --tls-cert=/certs/cert.pem, --tls-key=/certs/key.pem]
              ports:
                - { name: tcp-comm, containerPort: 8786, protocol: TCP }
              resources:
                requests: { cpu: 500m, memory: 2Gi }
              securityContext: *container
              volumeMounts: [*certs]
          volumes: [*certs-volume]
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: lss-retrain
            dask.org/component: scheduler
          ports:
            - { name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP }
      worker:
        replicas: 2
        spec:
          automountServiceAccountToken: false
          securityContext: *pod
          containers:
            - name: worker
              image: *image
              args:
                [dask, worker, "tls://lss-retrain-scheduler:8786", "--name=$(DASK_WORKER_NAME)",
                 --nthreads=2, --memory-limit=7GiB,
                 --no-dashboard, "--dashboard-address=127.0.0.1:0",
                 --tls-ca-file=/certs/ca.pem, --tls-cert=/certs/cert.pem, --tls-key=/certs/key.pem]
              resources:
                requests: { cpu: "2", memory: 8Gi }
                limits: { memory: 8Gi }
              securityContext: *container
              volumeMounts: [*certs, *data, *scratch]
          volumes: [*certs-volume, *data-volume, *work-volume]

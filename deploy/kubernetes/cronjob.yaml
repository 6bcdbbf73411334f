# A DaskJob has no schedule. This replaces last night's, waits for it, and fails if it failed.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: lss-retrain
spec:
  schedule: "30 2 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 3600
  jobTemplate:
    spec:
      backoffLimit: 1 # a second try resumes from the checkpoint
      template:
        spec:
          serviceAccountName: lss-retrain
          restartPolicy: Never
          securityContext:
            runAsNonRoot: true
            runAsUser: 1000
            seccompProfile: { type: RuntimeDefault }
          # The kubectl image has no shell, so each step is a container.
          initContainers:
            - name: delete
              image: &kubectl registry.k8s.io/kubectl:v1.33.0
              args: [delete, daskjob/lss-retrain, --ignore-not-found, --cascade=foreground]
              securityContext: &container
                allowPrivilegeEscalation: false
                capabilities: { drop: [ALL] }
            - name: create
              image: *kubectl
              args: [create, --filename=/files/daskjob.yaml]
              securityContext: *container
              volumeMounts:
                - { name: files, mountPath: /files, readOnly: true }
            - name: wait
              image: *kubectl
              args: [wait, daskjob/lss-retrain, "--for=jsonpath={.status.endTime}", --timeout=6h]
              securityContext: *container
          containers:
            - name: check
              image: *kubectl
              args:
                [wait, daskjob/lss-retrain, "--for=jsonpath={.status.jobStatus}=Successful",
                 --timeout=10s]
              securityContext: *container
          volumes:
            - { name: files, configMap: { name: lss-retrain } }
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: lss-retrain
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: lss-retrain
rules:
  - apiGroups: [kubernetes.dask.org]
    resources: [daskjobs]
    verbs: [create, delete, get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: lss-retrain
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: lss-retrain }
subjects:
  - { kind: ServiceAccount, name: lss-retrain }

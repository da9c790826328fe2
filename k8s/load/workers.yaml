# Each takes its share of the rate from the master, and exits when the master does.
apiVersion: batch/v1
kind: Job
metadata:
  name: dlb-load-worker
spec:
  parallelism: 2
  template:
    metadata:
      labels: {app.kubernetes.io/name: dlb-load-worker}
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 2
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: locust
          image: dlb-loadgen
          command:
            - sh
            - -c
            - >-
              exec locust -f "`python3 -c 'import loadgen; print(*loadgen.__path__)'`/locustfile.py"
              --worker --master-host=dlb-load-master
          env:
            - name: DLB_API_KEYS
              valueFrom: {secretKeyRef: {name: dlb-secrets, key: DLB_API_KEYS}}
          resources:
            requests: {cpu: 500m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}

# The test runs as an init container, so the pod turns ready when the test is over.
apiVersion: batch/v1
kind: Job
metadata:
  name: dlb-load-master
spec:
  backoffLimit: 0
  template:
    metadata:
      labels: {app.kubernetes.io/name: dlb-load-master}
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 2
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: locust
          image: dlb-loadgen
          command:
            - sh
            - -c
            - >-
              exec locust -f "`python3 -c 'import loadgen; print(*loadgen.__path__)'`/locustfile.py"
              --master --headless --only-summary --expect-workers-max-wait=600 --exit-code-on-error=0 --runs-dir=/tmp/runs
          envFrom:
            - configMapRef: {name: dlb-load}
          env:
            - name: DLB_API_KEYS
              valueFrom: {secretKeyRef: {name: dlb-secrets, key: DLB_API_KEYS}}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      containers:
        - name: results # Keeps the records for a day, for `make k8s-report`.
          image: dlb-loadgen
          command: [sleep, "86400"]
          resources:
            requests: {cpu: 10m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: dlb-load-master
spec:
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: dlb-load-master}
  ports:
    - {name: workers, port: 5557}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dlb-load-master
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: dlb-load-master}
  ingress:
    - ports: [{port: 5557}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: dlb-load-worker}

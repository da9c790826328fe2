# What roots and leaves have in common.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: each
spec:
  replicas: 2
  minReadySeconds: 2 # Lets every caller find a new router before an old one goes.
  progressDeadlineSeconds: 3600 # A router is ready only once a server has its model.
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  template:
    spec:
      serviceAccountName: dlb-router
      enableServiceLinks: false
      terminationGracePeriodSeconds: 330 # Outlasts preStop and the fleet file's limits.drain_timeout_s.
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: router
          image: dlb-router
          command: [dlb]
          env:
            - name: CELL
              valueFrom: {fieldRef: {fieldPath: "metadata.labels['dlb/cell']"}}
            - name: DLB_FLEET_SECRET
              valueFrom: {secretKeyRef: {name: dlb-secrets, key: DLB_FLEET_SECRET}}
            - name: DLB_ADMIN_KEY
              valueFrom: {secretKeyRef: {name: dlb-secrets, key: DLB_ADMIN_KEY}}
          resources: # No CPU limit, since throttling would stall every stream.
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 2Gi} # Holds the fleet file's limits.buffered_bytes with room to spare.
          startupProbe:
            httpGet: {path: /health, port: admin}
            periodSeconds: 1
            failureThreshold: 120
          readinessProbe:
            httpGet: {path: /ready, port: admin}
            periodSeconds: 2
            timeoutSeconds: 3
            failureThreshold: 3
          livenessProbe:
            httpGet: {path: /health, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          lifecycle:
            preStop: {sleep: {seconds: 10}} # Time for proxies and balancers to stop sending.
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: fleet, mountPath: /etc/dlb/fleet, readOnly: true}
      volumes:
        - {name: fleet, configMap: {name: dlb-fleet}}

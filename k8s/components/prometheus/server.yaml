apiVersion: apps/v1
kind: Deployment
metadata: {name: dlb-prometheus, namespace: dlb}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: dlb-prometheus}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dlb-prometheus}
    spec:
      serviceAccountName: dlb-prometheus
      securityContext:
        runAsNonRoot: true
        runAsUser: 65534
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: prometheus
          image: prom/prometheus:v3.5.0
          command: [prometheus]
          args:
            - --config.file=/etc/dlb/prometheus/prometheus.yaml
            - --storage.tsdb.path=/data
            - --storage.tsdb.retention.time=3d
          ports:
            - {name: http, containerPort: 9090}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 2Gi}
          readinessProbe:
            httpGet: {path: /-/ready, port: http}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/dlb/prometheus, readOnly: true}
            - {name: data, mountPath: /data}
      volumes:
        - {name: config, configMap: {name: dlb-prometheus}}
        - {name: data, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: dlb-prometheus
  namespace: dlb
  annotations: {dlb/address: "http://$(DLB_PROMETHEUS).$(DLB_NAMESPACE).svc:9090"}
spec:
  selector: {app.kubernetes.io/name: dlb-prometheus}
  ports:
    - {name: http, port: 9090, targetPort: http}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: dlb-prometheus, namespace: dlb}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: dlb-prometheus, namespace: dlb}
rules:
  - {apiGroups: [""], resources: [pods], verbs: [list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: dlb-prometheus, namespace: dlb}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: dlb-prometheus}
subjects:
  - {kind: ServiceAccount, name: dlb-prometheus}

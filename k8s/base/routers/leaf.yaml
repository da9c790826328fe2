# shared.yaml has the rest of the Deployment.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dlb-leaf
  labels: {app.kubernetes.io/name: dlb-leaf}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: dlb-leaf}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dlb-leaf}
    spec:
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels: {app.kubernetes.io/name: dlb-leaf}
      containers:
        - name: router
          args:
            - leaf
            - --config=/etc/dlb/fleet/fleet.yaml
            - --cell=$(CELL)
            - --listen=0.0.0.0:8100
            - --admin-listen=0.0.0.0:9000
          env:
            - name: DLB_SERVER_API_KEY
              valueFrom: {secretKeyRef: {name: dlb-secrets, key: DLB_SERVER_API_KEY}}
          ports:
            - {name: http, containerPort: 8100}
            - {name: admin, containerPort: 9000}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: dlb-leaf
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: dlb-leaf}
---
apiVersion: v1
kind: Service
metadata:
  name: dlb-leaf
spec:
  selector: {app.kubernetes.io/name: dlb-leaf}
  ports:
    - {name: http, port: 8100, targetPort: http}
---
# Kustomize adds a cell's label to matchLabels only, so these expressions admit every cell's roots.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dlb-leaf
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: dlb-leaf}
  ingress:
    - ports: [{port: http}]
      from:
        - podSelector:
            matchExpressions: [{key: app.kubernetes.io/name, operator: In, values: [dlb-root, dlb-leaf]}]
    - ports: [{port: admin}]
      from:
        - podSelector:
            matchExpressions: [{key: app.kubernetes.io/name, operator: In, values: [dlb-prometheus]}]
        - namespaceSelector:
            matchLabels: {dlb/monitoring: "true"}

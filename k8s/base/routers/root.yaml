# shared.yaml has the rest of the Deployment.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dlb-root
  labels: {app.kubernetes.io/name: dlb-root}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: dlb-root}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dlb-root}
    spec:
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels: {app.kubernetes.io/name: dlb-root}
      containers:
        - name: router
          args:
            - root
            - --config=/etc/dlb/fleet/fleet.yaml
            - --cell=$(CELL)
            - --listen=0.0.0.0:8000
            - --admin-listen=0.0.0.0:9000
          env:
            - name: DLB_API_KEYS
              valueFrom: {secretKeyRef: {name: dlb-secrets, key: DLB_API_KEYS}}
          ports:
            - {name: http, containerPort: 8000}
            - {name: admin, containerPort: 9000}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: dlb-root
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: dlb-root}
---
# For clients.
apiVersion: v1
kind: Service
metadata:
  name: dlb-root
  labels: {app.kubernetes.io/name: dlb-root}
spec:
  selector: {app.kubernetes.io/name: dlb-root}
  ports:
    - {name: http, port: 80, targetPort: http}
---
# Apart from the clients' Service, so that exposing that one does not expose the admin port.
apiVersion: v1
kind: Service
metadata:
  name: dlb-root-peers
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: dlb-root}
  ports:
    - {name: admin, port: 9000, targetPort: admin}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dlb-root
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: dlb-root}
  ingress:
    - ports: [{port: http}]
    - ports: [{port: admin}]
      from:
        - podSelector:
            matchExpressions: [{key: app.kubernetes.io/name, operator: In, values: [dlb-root, dlb-prometheus]}]
        - namespaceSelector:
            matchLabels: {dlb/monitoring: "true"}

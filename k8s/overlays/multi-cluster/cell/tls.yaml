# `make k8s-join` makes the Secret dlb-tls. Routers follow its files when it is renewed.
apiVersion: apps/v1
kind: Deployment
metadata: {name: dlb-leaf, namespace: dlb}
spec:
  template:
    spec:
      containers:
        - name: router
          args:
            - leaf
            - --config=/etc/dlb/fleet/fleet.yaml
            - --cell=$(CELL)
            - --listen=0.0.0.0:8100
            - --admin-listen=0.0.0.0:9000
            - --tls-cert=/etc/dlb/tls/tls.crt
            - --tls-key=/etc/dlb/tls/tls.key
            - --tls-ca=/etc/dlb/tls/ca.crt
          volumeMounts:
            - {name: tls, mountPath: /etc/dlb/tls, readOnly: true}
      volumes:
        - {name: tls, secret: {secretName: dlb-tls}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: dlb-root, namespace: dlb}
spec:
  template:
    spec:
      containers:
        - name: router
          env:
            - {name: DLB_TLS_CA, value: /etc/dlb/tls/ca.crt}
          volumeMounts:
            - {name: tls, mountPath: /etc/dlb/tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: dlb-tls, items: [{key: ca.crt, path: ca.crt}]}

apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: dlb
  namespace: dlb
  annotations: # Any other controller needs the same: no buffering, long time-outs and large bodies.
    nginx.ingress.kubernetes.io/proxy-buffering: "off"
    nginx.ingress.kubernetes.io/proxy-request-buffering: "off"
    nginx.ingress.kubernetes.io/proxy-read-timeout: "3600"
    nginx.ingress.kubernetes.io/proxy-send-timeout: "3600"
    nginx.ingress.kubernetes.io/proxy-body-size: 64m
spec:
  ingressClassName: nginx
  tls:
    - {hosts: [llm.example.com], secretName: dlb-ingress-tls}
  rules:
    - host: llm.example.com
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: {name: dlb-root, port: {name: http}}

apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: dlb, namespace: dlb}
spec:
  parentRefs:
    - {name: public, namespace: gateway, sectionName: https}
  hostnames: [llm.example.com]
  rules:
    - matches:
        - path: {type: PathPrefix, value: /}
      backendRefs:
        - {name: dlb-root, port: 80}
      # Both count until a stream's last byte, and a gateway's default can be as short as 15 s. Zero is no limit.
      timeouts: {request: 0s, backendRequest: 0s}

# The balancer passes TCP through. Leaves end TLS, and admit only callers who have the fleet's secret.
apiVersion: v1
kind: Service
metadata: {name: dlb-gateway, namespace: dlb}
spec:
  type: LoadBalancer # Add loadBalancerSourceRanges to admit only your other clusters.
  selector: {app.kubernetes.io/name: dlb-leaf}
  ports:
    - {name: https, port: 443, targetPort: http}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: dlb-gateway, namespace: dlb}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: dlb-leaf}
  ingress:
    - ports: [{port: http}]

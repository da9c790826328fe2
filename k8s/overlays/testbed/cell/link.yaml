# A root reaches the other cells through this sidecar, which delays probes and requests alike.
apiVersion: apps/v1
kind: Deployment
metadata: {name: dlb-root, namespace: dlb}
spec:
  template:
    spec:
      initContainers:
        - name: link
          restartPolicy: Always # It stops only after the root has drained.
          image: dlb-router
          command: [dlb, link] # Each cell gives the args.
          resources:
            requests: {cpu: 100m, memory: 64Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}

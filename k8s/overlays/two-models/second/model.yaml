apiVersion: apps/v1
kind: Deployment
metadata: {name: dlb-server, namespace: dlb}
spec:
  template:
    spec:
      containers:
        - name: server
          env:
            - {name: MODEL, value: Qwen/Qwen3-0.6B}
          resources:
            limits: {nvidia.com/gpu: 1}

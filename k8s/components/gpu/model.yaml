# The model, the GPUs for each server, and extra flags for vLLM.
apiVersion: apps/v1
kind: Deployment
metadata: {name: dlb-server, namespace: dlb}
spec:
  replicas: 2
  template:
    spec:
      containers:
        - name: server
          env:
            - {name: MODEL, value: Qwen/Qwen3-4B-Instruct-2507}
          args:
            - --max-model-len=auto # The longest context that fits the GPU.
          resources:
            requests: {cpu: "2", memory: 10Gi}
            limits: {nvidia.com/gpu: 1}

# Left alone, each vLLM would take most of the machine's memory and cores.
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
            - {name: MODEL, value: HuggingFaceTB/SmolLM2-135M-Instruct}
            - {name: VLLM_CPU_OMP_THREADS_BIND, value: nobind}
            - {name: VLLM_ENABLE_V1_MULTIPROCESSING, value: "0"}
            - {name: OMP_NUM_THREADS, value: "1"}
          args:
            - --dtype=float32
            - --enforce-eager
            - --max-model-len=2048
            - --max-num-seqs=8
            - --kv-cache-memory-bytes=512M
            - --block-size=32
          resources:
            requests: {cpu: 500m, memory: 3Gi}

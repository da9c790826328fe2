# vLLM's CPU image with a tiny model, for kind or minikube. Give those DLB's images first:
#   make k8s-images && kind load docker-image dlb-router:dev dlb-loadgen:dev
models:
  - model: HuggingFaceTB/SmolLM2-135M-Instruct
servers:
  image: vllm/vllm-openai-cpu:v0.35.0-x86_64
  gpus: 0
  # Left alone, each vLLM would take most of the machine's memory and cores.
  flags: [--dtype=float32, --enforce-eager, --max-model-len=2048, --max-num-seqs=8, --kv-cache-memory-bytes=512M, --block-size=32]
  env:
    - {name: VLLM_CPU_OMP_THREADS_BIND, value: nobind}
    - {name: VLLM_ENABLE_V1_MULTIPROCESSING, value: "0"}
    - {name: OMP_NUM_THREADS, value: "1"}
  resources:
    requests: {cpu: 500m, memory: 3Gi}

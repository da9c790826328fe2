# Routers only, before vLLM pods that already run.
models: []
existingServers: ["k8s://default/vllm:8000"] # Your Service, and its port's name or its number on the pods.

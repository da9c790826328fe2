version: 1
cells:
  main:
    roots: ["k8s://dlb/dlb-root-peers:admin"]
    leaves: ["k8s://dlb/dlb-leaf:http"]
    servers: ["k8s://default/vllm:8000"] # Your Service, and its port's name or its number on the pods.

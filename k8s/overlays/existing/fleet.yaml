version: 1
cells:
  main:
    roots: ["k8s://dlb-root-peers:admin"]
    leaves: ["k8s://dlb-leaf:http"]
    servers: ["k8s://default/vllm:8000"] # Your Service, and its port's name or its number on the pods.
queue:
  max_wait_s: {high: 10, normal: 60} # Then a 429. Low priority waits as long as its client does.

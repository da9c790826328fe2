version: 1
cells:
  main:
    roots: ["k8s://dlb-root-peers:admin"]
    leaves: ["k8s://dlb-leaf:http"]
    servers: ["k8s://dlb-server:http", "k8s://dlb-models:http"]
queue:
  max_wait_s: {high: 10, normal: 60} # Then a 429. Low priority waits as long as its client does.

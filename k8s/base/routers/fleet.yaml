version: 1
cells:
  main:
    roots: ["k8s://dlb/dlb-root-peers:admin"]
    leaves: ["k8s://dlb/dlb-leaf:http"]
    servers: ["k8s://dlb/dlb-server:http"]

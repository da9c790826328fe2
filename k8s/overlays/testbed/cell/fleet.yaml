# A gateway here is a port of the link beside each root.
version: 1
cells:
  us-east:
    roots: ["k8s://dlb-root-peers-us-east:admin"]
    leaves: ["k8s://dlb-leaf-us-east:http"]
    servers: ["k8s://dlb-server-us-east:http", "k8s://dlb-models-us-east:http"]
    gateway: 127.0.0.1:7001
  eu-west:
    roots: ["k8s://dlb-root-peers-eu-west:admin"]
    leaves: ["k8s://dlb-leaf-eu-west:http"]
    servers: ["k8s://dlb-server-eu-west:http", "k8s://dlb-models-eu-west:http"]
    gateway: 127.0.0.1:7002
  ap-south:
    roots: ["k8s://dlb-root-peers-ap-south:admin"]
    leaves: ["k8s://dlb-leaf-ap-south:http"]
    servers: ["k8s://dlb-server-ap-south:http", "k8s://dlb-models-ap-south:http"]
    gateway: 127.0.0.1:7003
queue:
  max_wait_s: {high: 10, normal: 60} # Then a 429. Low priority waits as long as its client does.

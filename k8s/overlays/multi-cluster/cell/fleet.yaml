# Each router looks up only its own cell's k8s:// addresses, and reaches other cells by their gateways.
version: 1
cells:
  us-east:
    roots: ["k8s://dlb-root-peers:admin"]
    leaves: ["k8s+https://dlb-leaf:http"]
    servers: ["k8s://dlb-server:http", "k8s://dlb-models:http"]
    gateway: https://us-east.dlb.example.com
  eu-west:
    roots: ["k8s://dlb-root-peers:admin"]
    leaves: ["k8s+https://dlb-leaf:http"]
    servers: ["k8s://dlb-server:http", "k8s://dlb-models:http"]
    gateway: https://eu-west.dlb.example.com
    routes_to: [eu-west] # Residency: requests that arrive here stay here.
queue:
  max_wait_s: {high: 10, normal: 60} # Then a 429. Low priority waits as long as its client does.

# A fleet file: every router reads the same one. docs/reference/fleet-file.md describes each setting.
#
#   dlb leaf --config examples/fleet.yaml --cell us-east --listen 127.0.0.1:8100
#   dlb root --config examples/fleet.yaml --cell us-east --listen 127.0.0.1:8000
version: 1
cells:
  us-east:
    roots: [127.0.0.1:8000]
    leaves: [127.0.0.1:8100]
    servers: [http://127.0.0.1:8200, http://127.0.0.1:8201]
  eu-west:
    roots: [127.0.0.1:9000]
    leaves: [127.0.0.1:9100]
    servers: [http://127.0.0.1:9200]
    routes_to: [eu-west]  # Requests that arrive here stay here.

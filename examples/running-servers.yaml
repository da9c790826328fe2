# Routers, and a delay between cells, in front of servers that already run. The model is whatever they serve.
#
#   dlb up examples/running-servers.yaml --port 8000
version: 1
cells:
  near: {urls: [http://127.0.0.1:8200], max_num_seqs: 8}
  far: {urls: [http://127.0.0.1:8201, http://127.0.0.1:8202], max_num_seqs: 8, roots: 0}
rtt_ms:
  near: {far: 120}

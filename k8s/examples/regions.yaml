# One file for every cluster. Install it in each with `--set cell=NAME`, after `make k8s-join`.
cells:
  us-east: {gateway: https://us-east.dlb.example.com}
  eu-west: {gateway: https://eu-west.dlb.example.com, routes_to: [eu-west]} # Requests that arrive here stay here.
cellGateway: {enabled: true}
secrets: {tls: dlb-tls}

# Three cells of 3, 2 and 1 servers in one cluster, with delay between them. Clients use dlb-root-CELL.
# `make k8s-load LOAD=weights=1,1,4` skews the demand, with the cells in alphabetical order.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../namespace, us-east, eu-west, ap-south]
components:
  # - ../../components/emulated
  # - ../../components/model-cache
  # - ../../components/prometheus
  # - ../../components/grafana
  - ../../images

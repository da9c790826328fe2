# Where DLB's own images are. `make k8s-images` rewrites this file.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
images:
  - {name: dlb-router, newName: "dlb-router", newTag: "dev"}
  - {name: dlb-loadgen, newName: "dlb-loadgen", newTag: "dev"}

# Opens the roots to clients outside the cluster, through Gateway API. Set the Gateway and the host in route.yaml.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [route.yaml]
configurations: [references.yaml]

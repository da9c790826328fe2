# Opens the roots to clients outside the cluster. Set the host in ingress.yaml.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [ingress.yaml]

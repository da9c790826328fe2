# Apply this in the us-east cluster. The fleet file is ../cell/fleet.yaml.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../../namespace, ../../../base]
components:
  - ../../../components/gpu
  - ../cell
  - ../../../images
labels:
  - {pairs: {dlb/cell: us-east}, includeTemplates: true}

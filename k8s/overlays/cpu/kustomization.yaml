# One cell of vLLM's CPU image with a tiny model, for kind or minikube.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../namespace, ../../base]
components: [../../images]
images:
  - {name: vllm/vllm-openai, newName: vllm/vllm-openai-cpu, newTag: v0.35.0-x86_64}
patches:
  - path: model.yaml

# docs/guides/kubernetes.md is the guide, and examples/ has whole files. An unknown key or a wrong value is refused by name.

# A Deployment of vLLM for each. A model may also have any key of `servers`, in place of the one there.
models:
  - model: Qwen/Qwen3-4B-Instruct-2507 # A Hugging Face name, or a folder in one of `volumes`.
    # name: qwen                       # What requests call it. By default, the same.
    # tensorParallel: 1                # By default, `gpus`. If it is less, the rest are pipeline stages.
    # adapters: [{name: sql, path: team/qwen-sql-lora}]
    # autoscaling: {min: 2, max: 8, saturation: 0.7} # In place of `replicas`. It needs KEDA and `prometheus`.

# What every model has, unless it says otherwise.
servers:
  engine: vllm # Or `emulated`, which needs no GPU and no download, and ignores `flags`.
  image: vllm/vllm-openai:v0.35.0
  replicas: 2
  gpus: 1 # For each server.
  gpuResource: nvidia.com/gpu
  flags: [--max-model-len=auto] # For vLLM. A model's own come after these, and so win.
  env: [] # A model's own are added to these, and so are its volumes and mounts.
  volumes: []
  volumeMounts: []
  resources:
    requests: {cpu: "2", memory: 10Gi}
  sharedMemory: 8Gi
  nodeSelector: {}
  tolerations: [] # A pod with GPUs also tolerates the taint that is named as `gpuResource` is.
  affinity: {}
  topologySpreadConstraints: []
  runtimeClassName: ""
  priorityClassName: ""
  podLabels: {}
  podAnnotations: {}

# Servers that already run, as `k8s://NAMESPACE/SERVICE:PORT` or a URL. For routers only, also set `models: []`.
existingServers: []

# These three are as in the fleet file. Routers follow a change to them, or to `cells`, with no restart.
endpoints: {} # assistant: {split: {qwen-v1: 90, qwen-v2: 10}, fallback: [qwen-small]}
tenants: {} # chat: {key_sha256: [9f86d081...], priority: high}
queue:
  max_wait_s: {high: 10, normal: 60} # Then a 429. Low priority waits as long as its client does.
fleet: {} # The file's other keys, such as `policy`, `limits` and `cors_origins`.

cell: main # This release's cell.
cells: {} # eu-west: {gateway: https://eu-west.dlb.example.com, routes_to: [eu-west]}. This cell may be among them.
cellGateway: # A TCP load balancer before the leaves, for other cells.
  enabled: false
  type: LoadBalancer
  annotations: {}
  loadBalancerSourceRanges: []

secrets:
  existing: "" # A Secret with the four DLB_ keys. With none, the chart makes one at random, and upgrades keep it.
  huggingFace: {name: "", key: HF_TOKEN} # For a gated model. With no name, that key of the Secret above, if it has one.
  tls: "" # A Secret with tls.crt, tls.key and ca.crt. Leaves then speak TLS, and routers trust that CA.

image: # By default, what `make k8s-images` last built.
  repository: ""
  tag: ""
imagePullSecrets: [] # [{name: registry}]
fullnameOverride: "" # What objects' names begin with. By default, the release's name.

roots:
  replicas: 2
  workers: 1 # Processes in each pod.
  resources: {} # By default, for each worker: requests of 250m and 256Mi, and a limit of 2Gi.
  env: []
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""
  podLabels: {}
  podAnnotations: {}
leaves:
  replicas: 2
  workers: 1
  resources: {}
  env: []
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""
  podLabels: {}
  podAnnotations: {}

service: # The clients' Service, before the roots.
  type: ClusterIP
  annotations: {}
httpRoute: # Gateway API.
  enabled: false
  parentRefs: [] # [{name: public, namespace: gateway, sectionName: https}]
  hostnames: []
  timeout: 0s # Until a stream's last byte. Zero is no limit.
  annotations: {}
ingress:
  enabled: false
  className: nginx
  host: ""
  tlsSecret: ""
  annotations: {} # Beside those for ingress-nginx: no buffering, hour-long time-outs and 64 MiB bodies.
networkPolicies: true

modelCache: # One download for every server. It needs ReadWriteMany storage.
  enabled: false
  existingClaim: "" # Unlike the chart's own claim, this outlives the release.
  storageClassName: ""
  size: 100Gi
prometheus:
  enabled: false # A small Prometheus, with the alerts.
  address: "" # Or the URL of your own, for autoscaling.
  image: prom/prometheus:v3.5.0
grafana:
  enabled: false # The dashboard, in a ConfigMap for Grafana's sidecar.

# Values that turn on every part of the chart, with awkward names and numbers.
models:
  - {model: org/One.5, gpus: 2, autoscaling: {min: 1, max: 3, saturation: 0.5}, nodeSelector: {pool: h100}}
  - {model: org/one-5, gpus: 0, replicas: 0, env: [{name: HF_HOME, value: /cache}]}
  - {model: /models/a, name: "no", gpuResource: nvidia.com/mig-1g.10gb, adapters: [{name: sql, path: a/b}]}
servers: {nodeSelector: {pool: l4}, runtimeClassName: "", tolerations: [{key: spot, operator: Exists}]}
existingServers: ["k8s://default/vllm:http", "https://gpu.example.com/v1", "dns://gpus:8000"]
endpoints: {"1.10": {split: {"no": 99.5, sql: 0.5}}}
tenants: {search: {key_sha256: [abababababababababababababababababababababababababababababababab], tokens_per_minute: 120000000000, priority: low}}
queue: {max_wait_s: {high: null, low: 900}}
fleet: {limits: {buffered_bytes: 1073741824, drain_timeout_s: 900.5, drain_delay_s: 20}}
cells: {far: {gateway: "https://far.example.com"}}
cellGateway: {enabled: true, loadBalancerSourceRanges: [192.0.2.0/24]}
secrets: {tls: tls, huggingFace: {name: hub}}
roots: {workers: 4}
httpRoute: {enabled: true, parentRefs: [{name: public}], timeout: 1h}
ingress: {enabled: true, host: llm.example.com, tlsSecret: public}
modelCache: {enabled: true}
prometheus: {enabled: true}
grafana: {enabled: true}

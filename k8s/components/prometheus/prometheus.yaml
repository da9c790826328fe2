global: {scrape_interval: 5s, evaluation_interval: 15s}
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: dlb
    kubernetes_sd_configs:
      - {role: pod, namespaces: {own_namespace: true}}
    relabel_configs:
      - {source_labels: [__meta_kubernetes_pod_container_port_name], regex: admin, action: keep}
      - {source_labels: [__meta_kubernetes_pod_phase], regex: Running, action: keep}
      - {source_labels: [__meta_kubernetes_namespace], target_label: namespace}
      - {source_labels: [__meta_kubernetes_pod_name], target_label: pod}
      - {source_labels: [__meta_kubernetes_pod_label_app_kubernetes_io_name], target_label: router}
      - {source_labels: [router], regex: dlb-(root|leaf), action: keep}
      - {source_labels: [router], regex: .+-(.+), target_label: tier}
      # In a root's own metrics, `cell` is where a request went.
      - {source_labels: [__meta_kubernetes_pod_label_dlb_cell], target_label: router_cell}

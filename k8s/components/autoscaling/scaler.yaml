apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata: {name: dlb-server, namespace: dlb}
spec:
  scaleTargetRef: {name: dlb-server}
  minReplicaCount: 2
  maxReplicaCount: 8
  advanced:
    horizontalPodAutoscalerConfig:
      behavior: # A server takes minutes to start, and takes its cache with it when it goes.
        scaleUp:
          policies: [{type: Pods, value: 2, periodSeconds: 120}]
        scaleDown:
          stabilizationWindowSeconds: 600
          policies: [{type: Pods, value: 1, periodSeconds: 300}]
  triggers:
    - type: prometheus
      metricType: AverageValue
      metadata:
        serverAddress: http://$(DLB_PROMETHEUS).$(DLB_NAMESPACE).svc:9090 # From the `prometheus` component.
        # The load in servers' worth. Unlike saturation alone, it asks for no more while new servers start.
        # It counts what waits at the leaves, except at low priority. Each leaf reports the whole cell.
        # own-model/ narrows it to one model.
        query: max(avg_over_time((dlb_saturation{tier="leaf", model=~`.*`} * dlb_servers{tier="leaf"})[1m:5s]))
        threshold: "0.7" # The saturation to aim for.
        ignoreNullValues: "false" # With no data, hold still.

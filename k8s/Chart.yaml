# This folder is the chart, so that it reads the same agent, alerts, dashboard and image names as the overlays.
apiVersion: v2
name: dlb
description: DLB's routers, and vLLM servers for any number of models
type: application
version: 0.1.0
kubeVersion: ">=1.30.0-0"

groups:
  - name: dlb
    rules:
      - alert: DlbRouterDown
        expr: up{job="dlb"} == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The router {{ $labels.pod }} does not answer."}
      - alert: DlbCellUnreachable
        expr: max by (router_cell, cell) (dlb_cell_up{tier="root"}) == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "No root in {{ $labels.router_cell }} can use the cell {{ $labels.cell }}."}
      - alert: DlbModelUnavailable
        expr: max by (router_cell, model) (dlb_servers{tier="root"} * ignoring (model) group_left dlb_cell_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The roots in {{ $labels.router_cell }} have no server for {{ $labels.model }}."}
      - alert: DlbRequestsFailing
        expr: |
          sum by (router_cell, model) (rate(dlb_requests_total{tier="root", outcome="failed"}[5m]))
            / sum by (router_cell, model) (rate(dlb_requests_total{tier="root"}[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $value | humanizePercentage }} of the requests for {{ $labels.model }} fail."}
      - alert: DlbCellSaturated
        expr: max by (cell, model) (avg_over_time(dlb_saturation{tier="leaf"}[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Requests for {{ $labels.model }} are queueing in {{ $labels.cell }}."}

apiVersion: apps/v1
kind: Deployment
metadata:
  name: dlb-server
  labels: {app.kubernetes.io/name: dlb-server}
spec:
  replicas: 2
  minReadySeconds: 5 # Lets every leaf find a new server before the next old one goes.
  progressDeadlineSeconds: 3600
  strategy:
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1} # A full cluster has no GPU for an extra pod.
  selector:
    matchLabels: {app.kubernetes.io/name: dlb-server}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dlb-server}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # A Service named vllm would overwrite VLLM_PORT.
      terminationGracePeriodSeconds: 330 # Outlasts preStop and --shutdown-timeout.
      securityContext:
        runAsNonRoot: true
        runAsUser: 2000 # The image's `vllm` user, who is in group 0.
        runAsGroup: 0
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: server
          image: vllm/vllm-openai:v0.35.0
          command: # `args` is left for the operator's flags, which come later and so win.
            - python3
            - /etc/dlb/agent/use_gpus.py
            - vllm
            - serve
            - $(MODEL)
            - --host=0.0.0.0
            - --port=8000
            - --middleware=dlb_agent.Agent
            - --enable-prefix-caching
            - --enable-prompt-tokens-details
            - --shutdown-timeout=300
            - --disable-access-log-for-endpoints=/health,/health_generate
          env:
            - {name: MODEL, value: HuggingFaceTB/SmolLM2-135M-Instruct}
            - {name: GPUS, value: "1"}
            - {name: PYTHONPATH, value: /etc/dlb/agent}
            - {name: USER, value: vllm}
            - {name: HOME, value: /home/vllm}
            - {name: HF_HOME, value: /models}
            - {name: VLLM_NO_USAGE_STATS, value: "1"}
            - {name: HF_HUB_DISABLE_TELEMETRY, value: "1"}
            - name: DLB_SERVER_API_KEY
              valueFrom: {secretKeyRef: {name: dlb-secrets, key: DLB_SERVER_API_KEY}}
            - name: HF_TOKEN
              valueFrom: {secretKeyRef: {name: dlb-secrets, key: HF_TOKEN, optional: true}}
          ports:
            - {name: http, containerPort: 8000}
          startupProbe: # An hour, to download and load the model.
            httpGet: {path: /health, port: http}
            periodSeconds: 5
            failureThreshold: 720
          readinessProbe: # An engine that hangs still passes /health. Use that only for a vLLM that lacks this route.
            httpGet: {path: /health_generate, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 3
          livenessProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 10
            timeoutSeconds: 10
            failureThreshold: 6
          lifecycle:
            preStop: {sleep: {seconds: 5}} # vLLM refuses requests once it has SIGTERM, so leaves must know first.
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: agent, mountPath: /etc/dlb/agent, readOnly: true}
            - {name: home, mountPath: /home/vllm}
            - {name: models, mountPath: /models}
            - {name: shm, mountPath: /dev/shm}
      volumes:
        - {name: agent, configMap: {name: dlb-agent}}
        - {name: home, emptyDir: {}}
        - {name: models, emptyDir: {}}
        - {name: shm, emptyDir: {medium: Memory, sizeLimit: 8Gi}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: dlb-server
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: dlb-server}
---
apiVersion: v1
kind: Service
metadata:
  name: dlb-server
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: dlb-server}
  ports:
    - {name: http, port: 8000, targetPort: http}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dlb-server
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: dlb-server}
  ingress:
    - ports: [{port: http}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: dlb-leaf}

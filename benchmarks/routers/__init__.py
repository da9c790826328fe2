"""DLB beside vllm-router, sglang-router and HAProxy: python -m benchmarks.routers --help"""

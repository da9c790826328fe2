import os

from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

os.environ.update(DO_NOT_TRACK="1", HF_HUB_DISABLE_TELEMETRY="1", VLLM_NO_USAGE_STATS="1")
# A developer's own secrets must not change what the tests start.
for name in ("DLB_API_KEYS", "DLB_FLEET_SECRET", "DLB_SERVER_API_KEY", "DLB_ADMIN_KEY", "DLB_TLS_CA"):
    os.environ.pop(name, None)

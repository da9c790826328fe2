"""The names of the routing policies: a mechanism and a cost each, `auto`, and the baselines."""

from enum import StrEnum


class Policy(StrEnum):
    AUTO = "auto"
    DISCRETE_RIF = "discrete-rif"
    DISCRETE_LATENCY = "discrete-latency"
    DISCRETE_GRADIENT = "discrete-gradient"
    FLOW_RIF = "flow-rif"
    FLOW_LATENCY = "flow-latency"
    FLOW_GRADIENT = "flow-gradient"
    RANDOM = "random"
    LOCAL = "local"

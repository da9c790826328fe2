"""Prints the results of some short seeded simulations. A change that should alter no decision alters no line.

python -m benchmarks.seeded > before.txt     # and after the change, diff
"""

from pathlib import Path

from testbed.fleet.spec import load_testbed
from testbed.sim.experiments import EXPERIMENTS, QUICK
from testbed.sim.plan import for_setup, for_testbed
from testbed.sim.run import simulate

DRAWN = ("baseline", "sand", "burst", "outage", "synchronized", "replicated", "batched", "affinity")
SETUPS = ("documents", "agent-3-cells")
EXAMPLES = ("outage", "burst", "residency", "chat")
POLICIES = ("auto", "mnlb", "flow-gradient")


def cases():
    for name in DRAWN:
        yield name, EXPERIMENTS[name].case(3, QUICK, 2 if name == "sand" else 12)
    for name in SETUPS:
        yield name, for_setup(name, None, 1, 0, 60).points[0][0].case
    for name in EXAMPLES:
        spec = load_testbed(Path(__file__).parents[1] / "examples" / f"{name}.yaml")
        yield f"{name}.yaml", for_testbed(name, spec, 1, 0, None).points[0][0].case


def main():
    for name, case in cases():
        for policy in (policy for policy in POLICIES if policy in case.contenders):
            result = simulate(case.scenario, case.contenders[policy], seed=1)
            figures = f"{result.mean_s:.9f} {result.p99_s:.6f} {result.cache_hit_rate:.9f}"
            print(name, policy, result.requests, result.errors, figures, [*result.cells.values()], flush=True)


if __name__ == "__main__":
    main()

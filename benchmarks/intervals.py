"""How often, over 200 seeds, the 95% interval holds a cost that is known exactly."""

import aoi_gym
import baselines
from aoi_gym import Scenario, Source, oracle
from aoi_gym.scenario import Exponential, Gamma, LogNormal

QUEUE = Scenario([Source(arrivals=Exponential(1), service=Exponential(1))], name="one queue")
HEAVY = Scenario(
    [Source(count=2, arrivals=LogNormal(1, 10), service=Gamma(1, 4))], name="heavy tails"
)

for name, scenario, exact in [
    ("max-weight", QUEUE, 29 / 12),
    ("sr", HEAVY, oracle.sr_ages(HEAVY).mean()),
    ("optimal", aoi_gym.load_scenario("slotted-pair"), oracle.causal_optimum("slotted-pair").cost),
]:
    policy = baselines.make(name, scenario)
    intervals = (aoi_gym.evaluate(policy, seed=seed).ci95 for seed in range(200))
    print(
        f"{name} on {scenario.name}: {sum(low <= exact <= high for low, high in intervals)} of 200"
    )

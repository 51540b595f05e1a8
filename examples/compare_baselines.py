"""Score every baseline on the paper's system."""

import aoi_gym
import baselines

print(f"lower bound {aoi_gym.lower_bound('paper'):.2f}")
for name in baselines.names("paper"):
    score = aoi_gym.evaluate(baselines.make(name, "paper"), "paper", seed=0)
    print(f"{name:12} cost {score.cost:.2f}, ratio {score.ratio:.2f}")

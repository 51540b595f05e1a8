"""Record max-weight's episodes for offline RL. Needs: pip install "minari[create,hdf5]" """

import minari

import aoi_gym
import baselines

# Minari needs the same keys in every info, which full_info gives.
env = minari.DataCollector(aoi_gym.make("paper", horizon=200, full_info=True), record_infos=True)
policy = baselines.make("max-weight", "paper")
for seed in range(5):
    observation, _ = env.reset(seed=seed)
    truncated = False
    while not truncated:
        observation, _, _, truncated, _ = env.step(int(policy.predict(observation)[0]))

dataset = env.create_dataset("aoi/paper/max-weight-v0", algorithm_name="max-weight")
env.close()
print(dataset.total_steps, "steps of", dataset.recover_environment().unwrapped.scenario.name)

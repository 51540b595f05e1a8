"""PPO in plain torch, on the native vector environment. Usage: python examples/torch_ppo.py [STEPS]"""

import sys

import torch
from torch import nn

import aoi_gym

STEPS = int(sys.argv[1]) if sys.argv[1:] else 2_000_000
LANES, ROLLOUT, GAMMA, LAMBDA = 128, 32, 0.95, 0.7
torch.manual_seed(0)
torch.set_num_threads(1)  # the networks are too small to gain from more

# One long episode in each lane, so that no rollout meets an episode's end.
env = aoi_gym.CenteredReward(aoi_gym.make_vec("paper", LANES, horizon=1e9))


def network(outputs):
    inputs = env.single_observation_space.shape[0]
    return nn.Sequential(
        nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs)
    )


actor, critic = network(env.single_action_space.n), network(1)
optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()], lr=3e-3)
updates = max(1, STEPS // (LANES * ROLLOUT))
schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, updates)


def choices(observations):
    useful = torch.as_tensor(aoi_gym.action_masks(observations.numpy()))
    return torch.distributions.Categorical(logits=actor(observations).masked_fill(~useful, -1e4))


@torch.no_grad()
def rollout(observations):
    steps = []
    for _ in range(ROLLOUT):
        actions = choices(observations).sample()
        following, rewards = map(torch.as_tensor, env.step(actions.numpy())[:2])
        steps.append((observations, actions, rewards.float()))
        observations = following
    seen, actions, rewards = map(torch.stack, zip(*steps, strict=True))
    values = critic(torch.cat([seen, observations[None]]))[..., 0]
    advantages = rewards + GAMMA * values[1:] - values[:-1]
    for step in reversed(range(ROLLOUT - 1)):
        advantages[step] += GAMMA * LAMBDA * advantages[step + 1]
    batch = seen, actions, choices(seen).log_prob(actions), advantages, advantages + values[:-1]
    return observations, [part.flatten(0, 1) for part in batch]


observations = torch.as_tensor(env.reset(seed=0)[0])
for _ in range(updates):
    observations, batch = rollout(observations)
    for rows in torch.cat([torch.randperm(LANES * ROLLOUT) for _ in range(3)]).split(1024):
        seen, actions, old_log_prob, advantages, returns = (part[rows] for part in batch)
        advantages = (advantages - advantages.mean()) / advantages.std()
        ratio = torch.exp(choices(seen).log_prob(actions) - old_log_prob)
        gain = torch.minimum(ratio * advantages, ratio.clamp(0.8, 1.2) * advantages).mean()
        optimizer.zero_grad()
        (nn.functional.mse_loss(critic(seen)[:, 0], returns) / 2 - gain).backward()
        optimizer.step()
    schedule.step()

score = aoi_gym.evaluate(lambda seen: choices(torch.as_tensor(seen)).mode, "paper")
print(f"cost {score.cost:.2f}")

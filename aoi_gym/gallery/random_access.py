"""Sources that decide for themselves when to send, and collide if two choose the same channel."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from gymnasium import spaces

from aoi_gym.systems import Age, AgeCosts, Choice, Rule, System, age_cost, checked, numbers


@dataclass
class RandomAccess(System):
    """In each slot each agent rests or sends. Only a lone sender on a channel can succeed.

    It follows Yavascan and Uysal, *Analysis of Slotted ALOHA with an Age Threshold*. We add lossy
    links, several channels, packets that arrive at random, a charge, and a choice of feedback.

    ## Action Space

    For each agent, `Discrete(C + 1)`: 0 rests, and c sends on channel c. An agent that knows that it
    has nothing new stays silent. A central controller has `MultiDiscrete([C + 1] * N)`.

    ## Observation Space

    An agent's own `sent`, its last action; `quiet`, the slots since it last sent; with arrivals,
    `packet`, the age of its newest one; and with several channels, `home`, the one it last used.
    With acknowledgements it also sees its `age`. If it hears the channels, `heard` says for each
    whether the last slot had no sender, one, or more.

    ## Rewards

    An agent's own is minus (weight × penalty(age) + the charge for sending); the team's is their mean.

    ## Arguments

    - `agents`, `channels`: how many.
    - `success`, `weight`, `charge`: one number, or one for each agent.
    - `arrival`: the probability of a new packet in a slot, likewise. With 1, agents sample at will.
    - `hears`: "nothing", "acknowledgement" or "channel".
    - `penalty`: as in a network; one table, or one for each. By default it is the age itself.
    - `spread`: whether the ages start apart, at 1, 3, 5 and so on, or all at 1.
    """

    agents: int
    success: Any = 1.0
    channels: int = 1
    arrival: Any = 1.0
    hears: str = "channel"
    weight: Any = 1.0
    charge: Any = 0.0
    penalty: Any = None
    spread: bool = True

    def __post_init__(self) -> None:
        self.agents = count = numbers("agents", self.agents, (), 1, 10_000, whole=True)
        self.channels = numbers("channels", self.channels, (), 1, count, whole=True)
        self.success = numbers("success", self.success, (count,), 1e-9, 1)
        self.arrival = numbers("arrival", self.arrival, (count,), 1e-9, 1)
        self.charge = numbers("charge", self.charge, (count,))
        self.spread = checked("spread", self.spread, bool)
        self.hears = checked("hears", self.hears, Literal["nothing", "acknowledgement", "channel"])
        self.costs = AgeCosts(numbers("weight", self.weight, (count,)), self.penalty)
        self.table, self.knows_age = self.costs.table, self.hears != "nothing"

    def state(self) -> dict:
        count, options = self.agents, self.channels + 1
        first_ages = 1 + 2 * np.arange(count) if self.spread else 1
        return {
            "age": Age(count, start=first_ages, seen="own" if self.knows_age else "none"),
            "sent": Choice(options, count, seen="own"),
            "quiet": Age(count, start=first_ages, seen="own"),
            "packet": Age(count, least=0, seen="own" if self.arrival.min() < 1 else "none"),
            "home": Choice(options, count, start=1, seen="own" if self.channels > 1 else "none"),
            "heard": Choice(3, self.channels, seen="all" if self.hears == "channel" else "none"),
        }

    def actions(self) -> spaces.Space:
        return spaces.Discrete(self.channels + 1)

    def step(self, state: Any, action: np.ndarray, chance: Any) -> tuple[np.ndarray, int]:
        costs, state.heard[:] = np.empty(self.agents), 0
        for agent in range(self.agents):
            is_silent = self.knows_age and state.packet[agent] >= state.age[agent]
            channel = state.sent[agent] = 0 if is_silent else action[agent]
            costs[agent] = age_cost(self.table, agent, state.age[agent])
            state.quiet[agent] += 1
            if channel:
                costs[agent] += self.charge[agent]
                state.heard[channel - 1] = min(state.heard[channel - 1] + 1, 2)
                state.home[agent], state.quiet[agent] = channel, 1
        for agent in range(self.agents):
            is_alone = state.sent[agent] > 0 and state.heard[state.sent[agent] - 1] == 1
            works = chance.flip(self.success[agent] if is_alone else 0.0)
            if works:
                state.age[agent] = min(state.packet[agent], state.age[agent])
            state.age[agent] += 1
            state.packet[agent] = 0 if chance.flip(self.arrival[agent]) else state.packet[agent] + 1
        return costs, 1

    def rules(self) -> dict:
        turn = self.agents / self.channels

        def by_lot(rng: np.random.Generator, may: np.ndarray, probability: float) -> np.ndarray:
            """Let each agent that may send do so with this probability. The same draw picks the channel."""
            draws = rng.random(may.shape) / min(probability, 1)
            return np.where(may & (draws < 1), 1 + (draws * self.channels).astype(int), 0)

        def aloha(seen: Any, rng: np.random.Generator, senders: float) -> np.ndarray:
            return by_lot(rng, seen.quiet > 0, senders / turn)

        def threshold_aloha(
            seen: Any, rng: np.random.Generator, turns: float, senders: float
        ) -> np.ndarray:
            gain = seen.age - seen.packet if self.arrival.min() < 1 else seen.age
            return by_lot(rng, gain >= turns * turn, senders / turn)

        def keep_slot(
            seen: Any, rng: np.random.Generator, spare: float, tries: int, senders: float
        ) -> np.ndarray:
            """Send a whole frame after a success, ``tries`` times; after that, look for a free slot."""
            frame = int(np.ceil(turn * (1 + spare)))
            is_due = (seen.age % frame == 0) & (seen.age <= tries * frame)
            searching = by_lot(rng, seen.age > tries * frame, senders / turn)
            return np.where(is_due, seen.home if self.channels > 1 else 1, searching)

        rules = {"aloha": Rule(aloha, senders=(1, 0.25, 0.5, 0.75, 1.5, 2, 4))}
        if self.knows_age:
            turns = 2, 1, 1.3, 1.6, 1.8, 1.9, 2.1, 2.2, 2.3, 2.5, 3
            senders: tuple = 2.5, 1, 1.5, 1.75, 2, 2.25, 3, 3.5, 4, 4.7
            rules["threshold-aloha"] = Rule(threshold_aloha, turns=turns, senders=senders)
        if self.knows_age and self.arrival.min() == 1:
            spare, tries, senders = (0, 0.1, 0.25), (3, 1, 2, 4, 5, 7), (2, 0.5, 1, 1.5, 3)
            rules["keep-your-slot"] = Rule(keep_slot, spare=spare, tries=tries, senders=senders)
        return rules

    def lower_bound(self) -> float:
        """Return a central scheduler's lower bound. It is exact for equal agents that sample at will.

        Oldest first then attains it.
        """
        is_plain = not self.charge.any() and self.penalty is None and self.channels == 1
        if is_plain and not np.ptp(self.success) and not np.ptp(self.costs.weight):
            return float(self.costs.weight[0] * (self.agents + 1) / (2 * self.success[0]))
        charges = self.channels * self.charge / self.agents
        return self.costs.lower_bound(self.channels * np.diag(self.success), charges)

    def draw(self, axes: Any, times: np.ndarray, states: Any) -> None:
        """Draw who sent in each slot."""
        slots, agents = np.nonzero(states.sent[1:])
        collided = states.heard[slots + 1, states.sent[slots + 1, agents] - 1] == 2
        for chosen, marker, colour, name in (
            (~collided, "o", "#009e73", "alone"),
            (collided, "x", "#d55e00", "collided"),
        ):
            when = times[slots[chosen]]
            axes.plot(when, agents[chosen], marker, color=colour, markersize=3.5, label=name)
        axes.set(xlabel="slot", ylabel="agent", ylim=(self.agents - 0.5, -0.5))
        axes.locator_params(integer=True)
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize=8)


def random_access() -> RandomAccess:
    """Return ten agents on one lossy channel."""
    return RandomAccess(10, success=0.9)

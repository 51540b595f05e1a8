"""The non-preemptive system in SimPy, written as a careful user would: the peer for speed."""

import random

import simpy


class SimPyModel:
    """Exponential laws. Each decision gives the same observation and cost as the environment's."""

    def __init__(self, scenario, seed=0):
        self.env, self.random = simpy.Environment(), random.Random(seed)
        self.sources, count = scenario.sources, len(scenario)
        self.newest, self.delivered, self.began = ([0.0] * count for _ in range(3))
        self.weights, self.unit = scenario.weight.tolist(), 1 / scenario.time_scale
        self.arrival, self.cost = None, 0.0
        for index, source in enumerate(self.sources):
            self.env.process(self.generate(index, 1 / source.arrivals.mean))

    def generate(self, index, rate):
        while True:
            yield self.env.timeout(self.random.expovariate(rate))
            self.newest[index] = self.env.now
            if self.arrival is not None:
                self.arrival.succeed()
                self.arrival = None

    def schedule(self, actions):
        env, count, total_weight = self.env, len(self.sources), sum(self.weights)
        for action in actions:
            start, packet = env.now, None
            age = sum(w * (start - d) for w, d in zip(self.weights, self.delivered, strict=True))
            if action == count:
                self.arrival = env.event()
                yield self.arrival
            else:
                source = self.sources[action]
                if self.newest[action] > self.delivered[action]:
                    packet, self.began[action] = self.newest[action], start
                    self.cost += source.cost / count
                yield env.timeout(self.random.expovariate(1 / source.service.mean))
            now = env.now
            self.cost += (now - start) * (age + total_weight * (now - start) / 2) / count
            if packet is not None:
                self.delivered[action] = packet
            self.observation = [
                time * self.unit
                for new, old, began in zip(self.newest, self.delivered, self.began, strict=True)
                for time in (now - old, new - old, now - new, now - began)
            ]

    def run(self, actions):
        """Take the decisions, and return the cost per unit time so far."""
        self.env.run(self.env.process(self.schedule(actions)))
        return self.cost / self.env.now

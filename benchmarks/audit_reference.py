"""Exact values for ``audit.py``, from explicit transition tables. It imports nothing of aoi-gym.

The first part restates the drawn systems as lists of outcomes. The second evaluates a policy by
linear equations or forward recursion, and finds the constrained optimum by the linear program over
occupation measures (Altman, *Constrained Markov Decision Processes*).
"""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import spsolve

TAIL_STEPS = 30
"""An uncapped age is truncated after so many steps, in each of which it falls about half the time."""


class State(NamedTuple):
    """One link's state. A system's is a tuple of these."""

    ages: tuple
    mode: int
    worn: int
    clock: int


class Outcome(NamedTuple):
    """One way in which a step can go."""

    probability: float
    state: State
    cost: float
    slots: int
    tallies: tuple
    updated: tuple


class Limit(NamedTuple):
    """The constraint sign × tallies[entry] ≤ sign × level."""

    entry: int
    sign: int
    level: float


def either(probability):
    """List the possible results of a flip, each with its probability."""
    return [(result, p) for result, p in ((0, 1 - probability), (1, probability)) if p > 0]


def starts(link):
    """Return the probability of each first state."""
    ages = list(itertools.product(range(1, link.first_ages + 1), repeat=len(link.weight)))
    modes = [(mode, p) for mode, p in enumerate(link.modes) if p > 0]
    return {State(each, mode, 0, 0): p / len(ages) for each in ages for mode, p in modes}


def outcomes(link, state, action):
    """Yield every outcome of one link's step."""
    oldest = link.most or TAIL_STEPS * int(max(link.slots))
    successes = link.success[state.mode, action] * (link.fading if state.worn else 1)
    wear = link.wear[action] + 0.2 * state.worn
    for shocked, p_shock in either(1 if state.mode == 2 else link.shock):
        slots = int(link.slots[action]) + shocked * link.stall
        cost = np.dot(link.weight, state.ages) * slots + link.charge[action]
        cost += shocked * link.penalty[action]
        energy = link.energy[action] * (1 + shocked * link.surge)
        flips = [either(1 if shocked and link.stall else success) for success in successes]
        for results in itertools.product(*flips):
            updated, p_links = zip(*results, strict=True)
            pairs = zip(state.ages, updated, strict=True)
            ages = tuple(1 if fresh else min(age + slots, oldest) for age, fresh in pairs)
            tallies = energy, np.dot(link.weight, updated)
            for (worn, p_worn), (ends, p_end) in itertools.product(
                either(wear), either(link.hazard)
            ):
                after = State(
                    ages, state.mode, worn, link.last if ends else state.clock + link.tick
                )
                p = p_shock * math.prod(p_links) * p_worn * p_end
                yield Outcome(p, after, cost, slots, tallies, updated)


class Problem:
    """A drawn system: its links, and who chooses their actions."""

    def __init__(self, links, control):
        self.links, self.control, first = links, control, links[0]
        self.actions = 4 if control == "agents" else 3
        self.ends = bool(first.tick or first.hazard)
        self.is_slotted = first.fields != "real ages"
        self.caps = np.array([link.most or np.inf for link in links for _ in link.weight])
        self.first_tallies = np.ravel([(link.first_energy / 2, 0) for link in links])
        self._outcomes = cache(lambda k, state, action: list(outcomes(links[k], state, action)))

    def starts(self):
        """Return the probability of each first state."""
        each = itertools.product(*(starts(link).items() for link in self.links))
        return {tuple(s for s, _ in pairs): math.prod(p for _, p in pairs) for pairs in each}

    def allows(self, state, action):
        """Return whether the mask allows the action."""
        return not (self.links[0].masked and state[0].worn and action == 2)

    def step(self, state, action):
        """Yield the next state, or None at the end, with the fields of an ``Outcome`` in a row."""
        if self.control == "channel":
            own = [self._outcomes(k, state[k], int(action == k)) for k in range(2)]
            for a, b in itertools.product(*own):
                p, cost = a.probability * b.probability, (a.cost + b.cost) / 2
                yield (
                    (a.state, b.state),
                    (p, cost, 1, *a.tallies, *b.tallies, *a.updated, *b.updated),
                )
            return
        for each in self._outcomes(0, state[0], action if self.allows(state, action) else 0):
            after = None if each.state.clock == self.links[0].last else (each.state,)
            yield after, (each.probability, each.cost, each.slots, *each.tallies, *each.updated)

    def threshold_rule(self, state):
        """Return the action of the rule ``threshold``."""
        if self.control == "agents":
            first, second = (age > self.links[0].threshold[0, 0] for age in state[0].ages)
            return int(first) + 2 * int(second)
        pairs = zip(self.links, state, strict=True)
        late = np.concatenate([own.ages - link.threshold[own.mode] for link, own in pairs])
        if self.control == "channel":
            return int(late.argmax()) if late.max() > 0 else 2
        if late.max() <= 0:
            return 0
        return 1 + int(late.argmax() if len(late) > 1 else late[0] > 2)


class Table:
    """All reachable states, and a row for each outcome of each action in each of them.

    The modes split the states into closed classes, and each is unichain under every policy.
    """

    def __init__(self, problem):
        self.problem, first = problem, problem.starts()
        self.states, rows = list(first), []
        index = {None: -1} | {state: k for k, state in enumerate(self.states)}
        for k, state in enumerate(self.states):  # which grows as states are found
            for action in range(problem.actions):
                for after, row in problem.step(state, action):
                    if after not in index:
                        index[after] = len(self.states)
                        self.states.append(after)
                    rows.append((k, action, index[after], *row))
        rows, self.size, sources = np.array(rows), len(self.states), len(problem.caps)
        self.source, self.action, self.target = rows[:, :3].T.astype(int)
        self.probability, self.cost, self.slots = rows[:, 3:6].T
        self.tallies, self.updated = rows[:, 6:-sources], rows[:, -sources:]
        self.ages = np.array([sum((own.ages for own in state), ()) for state in self.states])
        self.start = np.array([first.get(state, 0.0) for state in self.states])
        modes = np.array([state[0].mode for state in self.states])
        self.classes = [np.flatnonzero(modes == mode) for mode in np.unique(modes)]

    def moves(self, weights):
        """Return the matrix that sums the outcomes' weights from each state to each."""
        on = self.target >= 0
        places = self.source[on], self.target[on]
        return sparse.csr_array((weights[on], places), shape=(self.size, self.size))

    def visits(self, policy, horizon=None):
        """Return outcomes, how often each is met, and the time within it that counts.

        ``policy`` has each action's probability in each state. The counts are per episode in a
        mission, and otherwise per unit time.
        """
        weights = self.probability * policy[self.source, self.action]
        if horizon:
            return self._visits_until(weights, horizon)
        balance = (sparse.eye_array(self.size) - self.moves(weights)).T.tocsr()
        if self.problem.ends:
            visits = spsolve(balance, self.start)
        else:
            visits, durations = np.zeros(self.size), np.bincount(self.source, weights * self.slots)
            for members in self.classes:
                equations = sparse.vstack(
                    [np.ones((1, len(members))), balance[members[1:]][:, members]]
                )
                shares = spsolve(equations.tocsr(), np.eye(1, len(members))[0])
                visits[members] = self.start[members].sum() * shares / (shares @ durations[members])
        return np.arange(len(weights)), np.maximum(visits, 0)[self.source] * weights, self.slots

    def _visits_until(self, weights, horizon):
        """Carry forward the probability that a step begins at each time in each state."""
        begins, found = np.zeros((horizon, self.size)), []
        begins[0] = self.start
        for time in range(horizon):
            counts = begins[time, self.source] * weights
            met = np.flatnonzero(counts)
            found.append((met, counts[met] / horizon, np.minimum(self.slots[met], horizon - time)))
            on = met[time + self.slots[met] < horizon]
            np.add.at(begins, (time + self.slots[on].astype(int), self.target[on]), counts[on])
        return tuple(map(np.concatenate, zip(*found, strict=True)))


class Figures:
    """A policy's exact statistics, under the names that a ``Score`` has for them."""

    def __init__(self, table, policy, horizon=None):
        rows, self.counts, spans = table.visits(policy, horizon)
        problem, shares = table.problem, spans / table.slots[rows]
        self.caps, self.is_slotted = problem.caps, problem.is_slotted
        self.first, self.spans = table.ages[table.source[rows]], spans[:, None]
        self.time = self.counts @ spans
        self.length = horizon or (self.time if problem.ends else None)
        steps = np.bincount(table.source[rows], self.counts, table.size)
        self.occupancy = steps / steps.sum()
        self.cost = (self.counts * shares) @ table.cost[rows]
        self.tallies = (self.counts * shares) @ table.tallies[rows] + problem.first_tallies

        rising = np.minimum(self.spans, self.caps - self.first)  # the time until the cap
        area = rising * (self.first + (rising - self.is_slotted) / 2)
        area += (self.spans - rising) * (self.first + rising)
        self.age = self.counts @ area / self.time
        updates = table.updated[rows] * (shares == 1)[:, None]  # each comes at its step's end
        peaks = np.minimum(self.first + self.spans - self.is_slotted, self.caps)
        self.tx_rate = self.counts @ updates / self.time
        with np.errstate(invalid="ignore"):
            self.peak_age = self.counts @ (updates * peaks) / (self.counts @ updates)

    def late_share(self, level):
        """Return the share of time that each age is above the level."""
        below = (np.floor(level) + 1 if self.is_slotted else level) - self.first
        above = (self.spans - np.clip(below, 0, self.spans)) * (level < self.caps)
        return self.counts @ above / self.time

    def percentile(self, percent):
        """Return each least age that is not exceeded for that share of the time, by bisection."""
        low, high = np.zeros(len(self.caps)), (self.first + self.spans).max(axis=0)
        while np.max((high - low) / high) > 1e-10:
            middle = (low + high) / 2
            is_enough = self.late_share(middle) <= 1 - percent / 100
            low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
        return high


class Program:
    """The linear program over how often each action is taken in each state.

    Each closed class is normalised by itself and then weighted by its probability, so that a
    rare class is not lost in the solver's tolerance.
    """

    def __init__(self, table):
        actions, self.first_tallies = table.problem.actions, table.problem.first_tallies
        pairs, count = table.source * actions + table.action, table.size * actions
        costs, slots, *tallies = (
            np.bincount(pairs, table.probability * column)
            for column in (table.cost, table.slots, *table.tallies.T)
        )
        on = table.target >= 0
        inflow = table.probability[on], (table.target[on], pairs[on])
        outflow = sparse.kron(sparse.eye_array(table.size), np.ones((1, actions)))
        balance = (outflow - sparse.csr_array(inflow, shape=(table.size, count))).tolil()
        self.totals, weights = np.zeros(table.size), np.zeros(count)
        for members in table.classes:
            own = np.isin(np.arange(count) // actions, members)
            weights[own] = table.start[members].sum()
            if table.problem.ends:
                self.totals[members] = table.start[members] / table.start[members].sum()
            else:  # one equation of balance is redundant, and gives way to the normalisation
                balance[members[0]] = own * slots / slots[own].min()
                self.totals[members[0]] = 1
                weights[own] /= slots[own].min()
        self.balance, self.costs, self.tallies = balance.tocsr(), costs * weights, tallies * weights

    def least_cost(self, limits=()):
        """Return the optimum, which is infinite if the limits are impossible."""
        rows, levels, most = [], [], np.full(len(self.costs), np.inf)
        for entry, sign, level in limits:
            rest = level - self.first_tallies[entry]
            if sign > 0 and rest == 0:  # exactly, since no amount is negative
                most[self.tallies[entry] > 0] = 0
            else:
                scale = abs(rest) or 1
                rows.append(sign * self.tallies[entry] / scale)
                levels.append(sign * rest / scale)
        tolerances = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
        for method, options in ("highs-ds", tolerances), ("highs-ipm", {}):
            found = linprog(
                self.costs,
                rows or None,
                levels or None,
                self.balance,
                self.totals,
                np.column_stack([np.zeros_like(most), most]),
                method=method,
                options=options | {"presolve": False},  # which takes some tiny flows for a conflict
            )
            if found.status in (0, 2):
                return found.fun if found.status == 0 else np.inf
        raise ArithmeticError(found.message)

    def loosened(self, limits, amounts):
        """Return the optimum with each limit loosened by its amount."""
        pairs = zip(limits, amounts, strict=True)
        return self.least_cost(
            [Limit(e, sign, level + sign * by) for (e, sign, level), by in pairs]
        )

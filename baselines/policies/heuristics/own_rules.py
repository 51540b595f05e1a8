"""A system's own rules as baselines."""

import copy
import inspect
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from aoi_gym import InputError
from aoi_gym._support.cache import Memo
from aoi_gym._support.importing import describe_failure
from aoi_gym.scoring.adapters.declared import check_and_tune
from aoi_gym.scoring.adapters.functions import CheckedFunction, WrongBatches
from aoi_gym.systems.lists import needs_lists
from aoi_gym.systems.policies.bound import BoundPolicy, NotCompiled
from aoi_gym.systems.policies.by_priority import ByPriority
from aoi_gym.systems.policies.declaring import DeclaredRule, Rule, priority
from aoi_gym.systems.runtime.decisions import CompiledPolicy
from aoi_gym.systems.scenario import SystemScenario
from baselines.policies.base import Policy
from baselines.policies.tuning.under_limits import tuned

MANY_SOURCES = 12
"""From so many on, compiling their priority takes less time than it saves."""


class OwnRule(Policy):
    """A batched rule that the system's ``rules`` names. With agents, each of them follows it."""

    scenario: SystemScenario

    def __init__(self, scenario: SystemScenario, name: str, numbers: dict | None = None) -> None:
        super().__init__(scenario)
        self.name, self.rule = name, scenario.own_rules[name]
        self.draws = "rng" in inspect.signature(self.rule.function).parameters
        self.actions = scenario.policy_view.actions
        self.numbers = {key: values[0] for key, values in self.rule.candidates.items()}
        self.rule = self._rule_that_works()
        self.takes_batches = self._takes_batches()
        self.reseed(0)
        self.numbers = tuned(self, name, self.rule.candidates) if numbers is None else numbers

    def reseed(self, seed: int) -> None:
        super().reseed(seed)
        self.calls = self.next_check = 0

    def _ask(self, observation: np.ndarray, rng: np.random.Generator | None = None) -> Any:
        extra = {"rng": rng or self.rng} if self.draws else {}
        return self.rule.function(self.scenario.read(observation), **self.numbers, **extra)

    def _some_observations(self) -> np.ndarray:
        scenario = self.scenario
        observations = scenario.layout.observe(scenario.pilot.values)
        return observations[:, scenario.policy_view.entries[0]] if scenario.agents else observations

    def _rule_that_works(self) -> Rule:
        """Return the rule that sees arrays for parameters, unless only the one that sees lists works."""
        on_arrays, on_lists = self.rule, self.scenario.rules_on_lists.get(self.name)
        if on_lists is None:
            return on_arrays

        def answers(rule: Rule) -> np.ndarray:
            self.rule, rng, batch = rule, np.random.default_rng(0), self._some_observations()
            try:
                return np.asarray(self._ask(batch, rng))
            except Exception:  # it may take one observation at a time
                return np.array([self._ask(one, rng) for one in batch])

        what = f"The rule {self.name!r}"
        is_old = needs_lists(partial(answers, on_arrays), partial(answers, on_lists), what)
        return on_lists if is_old else on_arrays

    def _keeps_rows_apart(self, batch: np.ndarray) -> bool:
        """Return whether, on the same draws, half of a batch keeps its answers when the rest is changed."""
        half, answers = len(batch) // 2, []
        totals = batch.sum(axis=1)
        for others in (batch[half:], batch[totals.argmin()], batch[totals.argmax()]):
            changed = batch.copy()
            changed[half:] = others
            answer = self._ask(changed, copy.deepcopy(self.rng))
            answers.append(np.reshape(answer, (len(batch), -1))[:half].astype(float))
        return all(np.allclose(answer, answers[0]) for answer in answers[1:])

    def _takes_batches(self) -> bool:
        """Test whether the rule answers batches rightly: one written for a single observation may not."""
        observations = self._some_observations()
        checked = CheckedFunction(self._ask, self.actions.space)
        try:
            with suppress(WrongBatches):
                for _ in range(4):  # the first and the last are full checks
                    checked(observations[:251].copy())
        except Exception as error:
            raise InputError(f"the rule {self.name!r}: {describe_failure(error)}") from error
        return checked.batched and self._keeps_rows_apart(observations)

    def act(self, seen: Any) -> np.ndarray:
        batch, self.calls = seen._observation, self.calls + 1
        if self.takes_batches and self.calls > self.next_check and len(batch) > 1:
            self.next_check = 2 * self.calls  # a fault may show only in the states of a long run
            self.takes_batches = self._keeps_rows_apart(batch)
        answers: Any
        if self.takes_batches and self.queues and isinstance(self.rule.function, ByPriority):
            # So the next source gets the channel.
            answers = self._among_unheld(partial(self.rule.function, seen))
        else:
            answers = self._ask(batch) if self.takes_batches else list(map(self._ask, batch))
        answers = np.reshape(answers, (len(batch), *self.actions.shape))
        return answers.astype(np.int64) if answers.dtype == bool else answers


class OwnPolicy(Policy):
    """A method that the system marks ``@policy``, or that each of its sources marks ``@priority``."""

    scenario: SystemScenario

    def __init__(self, scenario: SystemScenario, name: str, bound: BoundPolicy) -> None:
        super().__init__(scenario)
        self.name, self.rule, self._bound = name, scenario.own_rules[name], bound
        check_and_tune(self._bound, lambda: tuned(self, name, self.rule.candidates))

    @property
    def numbers(self) -> dict[str, Any]:
        """The values of its tuned arguments."""
        return self._bound.numbers

    @numbers.setter
    def numbers(self, numbers: dict[str, Any]) -> None:
        self._bound.numbers = numbers

    @property
    def most_lanes(self) -> float:
        return self._bound.most_lanes

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "rule"}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved)
        self.rule = self.scenario.own_rules[self.name]

    def _compiled(self) -> CompiledPolicy | None:
        return self._bound._compiled()

    def act(self, seen: Any) -> np.ndarray:
        if not self._bound.gives_priority:
            return self._bound.actions(seen._observation, self.rng)
        priorities = self._bound.answers(seen._observation, self.rng)
        return self.best(priorities, self.ready(seen) & (priorities > 0))


def _if_it_compiles(scenario: SystemScenario, name: str) -> Policy | None:
    """Return a batched priority that many sources share as a compiled policy, if it also serves one state.

    Its author did not ask for that, so nothing is said if it fails.
    """
    rule, memo = scenario.own_rules[name].function, Memo("batched", [scenario.rules_key, name])
    function = rule.common_function() if isinstance(rule, ByPriority) else None
    is_worth_it = scenario.senders >= MANY_SOURCES and scenario.is_compiled
    # A batched priority ignores the masks, which a compiled one does not.
    if not (function and is_worth_it) or scenario.has_masks or memo.read():
        return None
    with suppress(InputError, NotCompiled):
        bound = scenario.bind([priority(lambda _source, seen: function(seen))])
        bound.must_compile = True
        made = OwnPolicy(scenario, name, bound)
        bound.must_compile = False
        return made
    memo.write(True)
    return None


def own_policy(scenario: SystemScenario, name: str) -> Policy:
    """Make the baseline of a name in the system's ``rules``.

    A decorated method that it has borrowed from another system keeps that one's parameters, and so is run
    as a batched rule.
    """
    rule = scenario.own_rules[name]
    if isinstance(rule, DeclaredRule) and rule.system is scenario.twin:
        return OwnPolicy(scenario, name, scenario.bind(rule.functions))
    return _if_it_compiles(scenario, name) or OwnRule(scenario, name)

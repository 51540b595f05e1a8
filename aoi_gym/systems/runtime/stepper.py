"""Step a user-defined system from any states, and turn the kernels' faults into errors."""

import io
import math
from contextlib import redirect_stdout
from typing import Any

import numpy as np

from aoi_gym._jit.rows import padded
from aoi_gym.errors import InputError
from aoi_gym.scenario.stepping import Steps
from aoi_gym.systems.chance import RANDOM_STREAM
from aoi_gym.systems.member import MASKS
from aoi_gym.systems.runtime import kernels
from aoi_gym.systems.runtime.compiled_system import CompiledSystem
from aoi_gym.systems.runtime.forcing import PLACES
from aoi_gym.systems.runtime.kernels import join_runs
from aoi_gym.systems.runtime.plain import PlainMember

MOST_STALLS = 10_000
"""The most steps in a row that may take no time."""


class Stepper:
    """Runs a system on rows: the ``Stepping`` of a ``System``.

    It has scratch space, so two threads must not share one."""

    system: Any
    args: Any
    most_samples: float = math.inf

    def __init__(self, system: CompiledSystem) -> None:
        self.has_channels = system.is_shared
        self.system, members = system, system.members
        stream = np.zeros(1, RANDOM_STREAM)
        self.plain = {
            id(member): PlainMember(member, stream)
            for member in system.distinct_members
            if id(member) not in system.entry_points
        }
        table = np.zeros(len(members), kernels.MEMBER)
        codes = [system.entry_points.get(id(m)) or self.plain[id(m)] for m in members]
        self.blocks = join_runs(
            table, [code.address for code in codes], [code.block for code in codes]
        )
        table["column"] = system.first_columns
        table["tallies"] = [member.tally_record.itemsize // 8 for member in members]
        table["tally"] = table["tallies"].cumsum() - table["tallies"]
        outcomes = np.array([member.outcome_size for member in members])
        table["outcome"] = outcomes.cumsum() - outcomes
        tallies = np.zeros(system.tallies.size, kernels.TALLY)
        tallies["entry"][: table["tallies"].sum()] = np.concatenate(system.tally_entries)
        rules = np.zeros(1, kernels.RULES)
        rules["joined"], rules["whole_durations"] = system.is_shared, system.has_slots
        rules["channels"], rules["first_tally"] = system.channels, 2 + system.agents
        rules["ending"] = system.is_mission * (members[0].outcome_size - 1)
        rules["whole_actions"] = system.actions.options is not None
        components = self._components()
        self.args = kernels.KernelArguments(
            rules,
            table,
            system.columns.copy(),
            components,
            stream,
            chosen=np.zeros(components.size, np.int64),
            before=padded(np.zeros(system.columns.size)),
            ranges=self._ranges(),
            outcome=np.full(outcomes.sum(), np.nan),
            tallies=tallies,
            spare=np.zeros(PLACES),
        )

    def _ranges(self) -> np.ndarray:
        columns = self.system.columns
        low = np.where(columns["low"] == 0, -0.0, columns["low"])  # which sorts below 0.0
        return kernels.ranges_of(
            self.system.rows(np.array([low, columns["high"]])), columns["real"]
        )

    def _components(self) -> np.ndarray:
        parts = []
        for member, first in zip(self.system.members, self.system.first_columns, strict=True):
            actions, part = member.actions, np.zeros(member.actions.size, kernels.COMPONENT)
            part["low"], part["high"], part["mask"] = actions.low, actions.high, -1
            if MASKS in member.fields:
                part["mask"] = first + member.columns_of(MASKS).flat[0] + actions.mask_starts
            parts.append(part)
        return np.concatenate(parts)

    def raise_if_stopped(self) -> None:
        """Pass on a Ctrl-C that came while a kernel was in plain Python. Call this after the kernel."""
        for plain in self.plain.values():
            plain.raise_if_stopped()

    def ignore_masks(self) -> None:
        """Take every action as it is given from now on, whatever the masks say."""
        self.args.components["mask"] = -1

    def run(
        self,
        mode: int,
        rows: np.ndarray,
        actions: Any = 0,
        key: int = 0,
        streams: Any = None,
        biases: Any = 0.0,
    ) -> Steps:
        """Step, start or re-mask (K, W) rows in place, as ``mode`` says, and return their ``Steps``.

        Rows with the same key and stream get common random numbers. The user's prints are not shown.
        """
        count, out = len(rows), np.zeros((5 + self.args.tallies.size, len(rows)))
        given = np.empty((count, self.system.actions.size))
        given[:] = np.reshape(actions, (count, -1)) if np.ndim(actions) else actions
        streams = np.arange(count) if streams is None else np.array(streams, np.int64)
        biases = np.zeros(count) + biases
        assert rows.dtype == np.int64 and rows.flags.c_contiguous and rows.flags.writeable
        with redirect_stdout(io.StringIO()):
            kernels.advance_each(self.args, mode, rows, given, int(key), streams, biases, out)
        self.raise_if_stopped()
        return Steps(out[0], out[1], out[2] != kernels.FINE, out[3], out[5:].T, out[4] != 0)

    def step(self, rows: np.ndarray, actions: Any, key: int, streams: Any = None) -> Steps:
        return self.run(kernels.STEP, rows, actions, key, streams)

    def refresh_masks(self, rows: np.ndarray) -> None:
        self.run(kernels.MASK, rows)

    def count_draws(self, row: np.ndarray, action: np.ndarray) -> tuple[int, bool]:
        stream = self.args.stream
        stream["scripted"], stream["strata"], stream["length"] = True, 1, 0
        self.run(kernels.STEP, row, action)
        return int(stream["depth"][0]), bool(stream["used"][0])

    def values_of(self, seen: Any) -> np.ndarray:
        return self.system.layout.values(seen._observation)

    def own_actions(self, actions: np.ndarray, seen: Any) -> np.ndarray:
        return actions

    def run_or_raise(
        self, mode: int, rows: np.ndarray, actions: Any = 0, key: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Call ``run``, raise the error for any fault, and return the costs and the durations."""
        costs, durations, faults, *_ = self.run(mode, rows, actions, key)
        for k in np.flatnonzero(faults)[:1]:
            action = np.asarray(actions)[k : k + 1] if np.ndim(actions) else actions
            self.run(mode, rows[k : k + 1], action, key, [k])
            raise self.fault(mode)
        return costs, durations

    def starts(self, count: int, key: int) -> np.ndarray:
        """Return the initial states of ``count`` episodes, as rows."""
        rows = np.zeros((count, self.system.columns.size), np.int64)
        self.run_or_raise(kernels.START, rows, key=key)
        return rows

    def fault(self, mode: int) -> BaseException:
        """Return the error for the fault that the last call of ``advance`` met."""
        rules = self.args.rules[0]
        number, value = int(rules["member"]), float(rules["value"])
        member = self.system.members[number]
        if rules["fault"] == kernels.RAISED:
            return (self.plain.get(id(member)) or self._replay(mode, number)).explained()
        doer = "start" if mode == kernels.START else "step"
        if rules["fault"] == kernels.OUT_OF_RANGE:
            name, field = member.column_name(rules["column"] - self.system.first_columns[number])
            return InputError(
                f"{member.title}.{doer} made state.{name} {value:g}, but state() declares it "
                f"{field.range}; mend one or the other"
            )
        if rules["fault"] == kernels.BAD_TALLY:
            name = member.tally_name(rules["column"])
            return InputError(
                f"{member.title}.{doer} made state.{name} {value}; a tally must be finite"
            )
        if rules["fault"] == kernels.CROWDED:
            return InputError(
                f"{member.title}.action_masks forbids more sources to rest than there are "
                "channels; let a source rest unless it already holds a channel"
            )
        what = {
            kernels.BAD_COST: f"the cost {value}; a cost must be finite",
            kernels.BAD_DURATION: f"the duration {value:g}; it must be finite, and not negative",
            kernels.NOT_WHOLE: f"the duration {value:g}, but its ages count whole slots; return "
            "a whole duration, or declare Age(slots=False)",
            kernels.NOT_ONE: f"the duration {value:g}; on a SharedChannel every step takes 1 slot",
            kernels.STALLED: f"a duration of 0 in {MOST_STALLS:,} steps in a row, so time never "
            "advances; let every action take time, or mask those that take none",
        }[int(rules["fault"])]
        return InputError(f"{member.title} ({member.step_place}): step returned {what}")

    def _replay(self, mode: int, number: int) -> PlainMember:
        """Run again, as plain Python and with the same draws, a compiled member that raised."""
        args, member = self.args, self.system.members[number]
        plain, first = PlainMember(member, args.stream), self.system.first_columns[number]
        row = args.columns["start"] if mode == kernels.START else args.before
        plain.load(row[first : first + member.width])
        plain.action.ravel().view(np.int64)[:] = args.chosen[number:][: plain.action.size]
        args.stream["position"], args.stream["depth"] = number << kernels.OWN_DRAWS, 0
        plain.error = InputError(
            f"{member.title} ({member.step_place}): step failed when compiled, most likely by "
            "dividing by 0, or by a power that had to be whole. Set compiled = False in the class "
            "to look into it"
        )
        try:
            with redirect_stdout(io.StringIO()), np.errstate(divide="raise", invalid="raise"):
                plain.run(mode)
        except Exception as error:
            plain.error = error
        return plain

"""Tables of Whittle indices, for any problem whose sources are independent."""

from aoi_gym._support.step_budget import note_use_of_model
from aoi_gym.errors import InputError, check_integer
from aoi_gym.oracle.index_tables import Indices
from aoi_gym.oracle.kinds import oracle_for
from aoi_gym.oracle.mdp.errors import Unsolvable
from aoi_gym.scenario import ScenarioLike, load_scenario
from aoi_gym.systems import SharedChannel
from aoi_gym.systems.scenario import SystemScenario


def whittle_indices(system: ScenarioLike, oldest: int = 20) -> list[Indices]:
    """Return a table for each source of a slotted scenario or a ``SharedChannel``, or one for a lone source.

    Args:
        oldest: list the states whose ages are at most this.
    """
    scenario, oldest = load_scenario(system), check_integer("oldest", oldest, 1, 2000)
    # A test of kind: only a System can be given as one source, without its channel.
    if isinstance(scenario, SystemScenario) and not scenario.is_shared:
        scenario = load_scenario(SharedChannel([scenario.system]))
    if not (sources := oracle_for(scenario).sources):
        raise InputError(
            "Whittle indices are for a slotted scenario, a SharedChannel, or one source of one"
        )
    note_use_of_model("Whittle indices")
    try:
        return sources.indices(oldest)
    except Unsolvable as error:
        raise InputError(
            f"a source has no table of indices, as {error}; try a lower oldest age"
        ) from None

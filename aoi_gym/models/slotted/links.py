"""Markov fading links, and the Bayesian filter that tracks the belief about a link that is unseen."""

from aoi_gym._jit.intrinsics import choose
from aoi_gym.engine import inlined
from aoi_gym.engine.lanes import each_lane, set_if
from aoi_gym.engine.randomness import bits, uniform
from aoi_gym.engine.state import KEY, NOW, OWN_LANES, OWN_STAMPS, State
from aoi_gym.models.slotted.traits import CHAIN, SEEN, STATES

# A source's own numbers in each lane.
ATTEMPTED = OWN_STAMPS  # whether it attempted in this slot
SUCCEEDED = OWN_STAMPS + 1  # and whether that worked
SUCCESS_PROBABILITY = OWN_STAMPS + 2  # the true probability that an attempt works now
ENERGY = OWN_STAMPS + 3
HEARD = OWN_STAMPS + 4  # the slot of its last success
EXPECTED_GAIN = OWN_STAMPS + 5  # what a scheduler that polls can expect a success to gain
LINK = OWN_STAMPS + 6  # the link's state
BELIEF = OWN_STAMPS + 7  # S rows: the probability of each state, as far as the scheduler knows

# A lane's own numbers.
FAILED = OWN_LANES  # whether any attempt failed in this slot
DRAW, LAST_STATE, TOTAL = range(OWN_LANES + 1, OWN_LANES + 4)  # scratch space
LIKELIHOOD = OWN_LANES + 4  # S rows of scratch space

SUCCESS_STREAM, LINK_STREAM, HARVEST_STREAM = 0, 2**20, 2**21
"""Source i has three random streams, whose numbers are these plus i."""
_SUCCESS, _STATIONARY, _TRANSITIONS = range(3)


@inlined
def slot_uniform(state: State, stream: int, lane: int) -> float:
    """Return a stream's uniform draw for the current slot, so that policies share random numbers."""
    return uniform(bits(state.counters[KEY, lane], stream), int(state.lanes[NOW, lane]))


@inlined
def _chain(state: State, source: int, row: int, link_state: int) -> float:
    return state.traits[source, CHAIN + row * int(state.traits[source, STATES]) + link_state]


@inlined
def success_in(state: State, source: int, link_state: int) -> float:
    """Return the probability that an attempt works in a state of the source's link."""
    return state.traits[source, CHAIN + link_state]


@inlined
def start_link(state: State, source: int, lane: int) -> None:
    """Draw a link's first state from its stationary distribution, which is also the first belief."""
    stamps, draw, below = state.stamps, slot_uniform(state, LINK_STREAM + source, lane), 0.0
    for link_state in range(int(state.traits[source, STATES])):
        share = _chain(state, source, _STATIONARY, link_state)
        stamps[BELIEF + link_state, source, lane] = share
        if share > 0 and draw >= below:
            stamps[LINK, source, lane] = link_state
        below += share
    stamps[SUCCESS_PROBABILITY, source, lane] = success_in(
        state, source, int(stamps[LINK, source, lane])
    )


@inlined
def move_link(state: State, source: int) -> None:
    """Draw the next state of a source's link, in every lane."""
    lanes, link, count = state.lanes, state.stamps[LINK, source], int(state.traits[source, STATES])
    for lane in each_lane(state):
        lanes[DRAW, lane] = slot_uniform(state, LINK_STREAM + source, lane)
        lanes[LAST_STATE, lane] = link[lane]
    for old in range(count):
        below = 0.0
        for new in range(count):
            share = _chain(state, source, _TRANSITIONS + old, new)
            success = success_in(state, source, new)
            if share > 0:
                for lane in each_lane(state):
                    moves = (lanes[LAST_STATE, lane] == old) & (lanes[DRAW, lane] >= below)
                    set_if(moves, link, lane, new)
                    set_if(moves, state.stamps[SUCCESS_PROBABILITY, source], lane, success)
            below += share


@inlined
def update_belief(state: State, source: int) -> None:
    """Weigh each state by how well it explains the slot's attempt (Bayes' rule), and move on a slot."""
    lanes, stamps, count = state.lanes, state.stamps, int(state.traits[source, STATES])
    for lane in each_lane(state):
        lanes[TOTAL, lane] = 1e-300
    for old in range(count):
        success, belief = success_in(state, source, old), stamps[BELIEF + old, source]
        for lane in each_lane(state):
            outcome = choose(stamps[SUCCEEDED, source, lane] != 0, success, 1 - success)
            likelihood = belief[lane] * choose(stamps[ATTEMPTED, source, lane] != 0, outcome, 1.0)
            lanes[LIKELIHOOD + old, lane], belief[lane] = likelihood, 0.0
            lanes[TOTAL, lane] += likelihood
    for lane in each_lane(state):
        lanes[TOTAL, lane] = 1 / lanes[TOTAL, lane]
    for old in range(count):
        for new in range(count):
            share = _chain(state, source, _TRANSITIONS + old, new)
            belief = stamps[BELIEF + new, source]
            for lane in each_lane(state):
                belief[lane] += share * lanes[LIKELIHOOD + old, lane] * lanes[TOTAL, lane]


@inlined
def observe_link(state: State, source: int, first_column: int) -> None:
    """Write the success probability as far as the scheduler knows, and then its belief in each state."""
    stamps, success = state.stamps, state.columns[first_column]
    seen = state.traits[source, SEEN] != 0
    for lane in each_lane(state):
        success[lane] = 0.0
    for link_state in range(int(state.traits[source, STATES])):
        out = state.columns[first_column + (1 + link_state) * state.parameters.size]
        chance, belief = success_in(state, source, link_state), stamps[BELIEF + link_state, source]
        for lane in each_lane(state):
            known = choose(seen, 1.0 * (stamps[LINK, source, lane] == link_state), belief[lane])
            out[lane] = known
            success[lane] += known * chance

"""Builds a game's tables from a user's functions, by a breadth-first search of its states."""

import array
import collections
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from cmg_spiel.base import checks, memory
from cmg_spiel.base.arrays import Array
from cmg_spiel.base.progress import progress_bar
from cmg_spiel.errors import InputError
from cmg_spiel.model.building import validation
from cmg_spiel.model.building.action_sets import Actions, ActionSets
from cmg_spiel.model.building.calls import is_trusted
from cmg_spiel.model.moves import Moves
from cmg_spiel.model.naming import labelled
from cmg_spiel.model.naming.names import Names, names_of_values
from cmg_spiel.model.tables import Tables

MAX_STATES = 200_000
_END, _SAMPLE = -1, 100
_MANY_MOVES, _PROBE_AFTER = 8, 50_000
"""The mean moves per state, and the total, at which a search probes for endless states."""
_PROBE_CALLS, _PROBE_CALLS_PER_STATE = 1000, 1.5
"""The budget of that probe: some calls of `step`, and more for each state that it finds."""
_BYTES_PER_NUMBER, _BYTES_PER_OUTCOME = 24, 48
"""The peak memory of a build for each reward or move, and for each next state of a move."""
_MOVES_BETWEEN_ESTIMATES, _ESTIMATED_STATES = 20_000, 20
_REPEATED_CALLS, _REPEATED_SHARE = 100, 0.01
_NOISE = 1e-6
"""The total difference of the probabilities up to which two answers of `step` count as equal."""

Step: TypeAlias = Callable[[Any, tuple[Any, ...]], tuple[Any, Any]]
Start: TypeAlias = Sequence[Hashable] | Mapping[Any, float]


def explore_state_space(
    step: Step,
    start: Start,
    actions: Actions,
    discount: Any,
    player_names: Iterable[object] | None,
    max_states: int,
    progress: bool | None,
    *,
    has_end: bool = False,
) -> tuple[Tables, Names]:
    """Builds a game's tables and names by calling `step` on every reachable state and joint action.

    The arguments are those of `MarkovGame.from_functions`.

    Args:
        has_end: Whether to add the terminal state None even if nothing leads to it.
    """
    if not callable(step):
        raise InputError(f"step must be a function of a state and a joint action, not {step!r}.")
    probabilities = _read_start(labelled.start_from_pandas(start))
    action_sets = ActionSets(actions, next(iter(probabilities)), player_names)
    players = action_sets.players.names
    validation.read_discounts(discount, players)
    search = _StateSearch(
        step, action_sets, probabilities, checks.integer("max_states", max_states, minimum=1)
    )
    search.run(progress)
    search.add_terminal_state_if_needed(has_end)
    legal, acting = action_sets.legal_and_acting_masks()
    moves = Moves.from_legal_masks(legal)
    transitions, rewards = search.pop_transitions_and_rewards()
    if not is_trusted.get():
        search.check_deterministic(moves, transitions, rewards)
    _check_rounding_duplicates(search.states)
    names = names_of_values(search.states, action_sets.all_actions(), tuple(players))
    initial = [*probabilities.values(), *[0.0] * (len(search.states) - len(probabilities))]
    try:
        tables = validation.read_tables(
            names, moves, transitions, rewards, discount, initial=initial, acting=acting
        )
    except InputError as error:
        raise InputError(_reword_array_error(str(error))) from None
    return tables, names


def _check_rounding_duplicates(states: list[Any]) -> None:
    """Raises InputError if two states differ only by rounding error, as 0.1 + 0.2 and 0.3 do."""

    def rounded(part: Any) -> Any:
        if isinstance(part, tuple):
            return tuple(map(rounded, part))
        return float(f"{part:.13g}") if isinstance(part, float) and part % 1 else part

    if not any("." in str(state) for state in states[:: len(states) // _SAMPLE + 1]):
        return
    seen: dict[Any, Any] = {}
    for state in states:
        if (twin := seen.setdefault(rounded(state), state)) is not state:
            raise InputError(
                f"The states {twin!r} and {state!r} differ only by rounding error, and would count "
                "as two. Round each next state, or use whole numbers."
            )


def _reword_array_error(message: str) -> str:
    """Rewrites an error message about a game's arrays in terms of `from_functions`'s arguments.

    Its user passed `step` and `start`, and never saw `transitions`, `rewards` or `initial`.
    """
    if message.startswith("initial"):
        return message.replace("initial", "start", 1)
    if "fails to sum to 1" in message:
        message += (
            " If a tail is cut off, give the missing probability to the last state, or to None, "
            "which ends the game. And a dict keeps only the last of two equal next states: add up "
            "their probabilities, or return a list of (next_state, probability) pairs."
        )
    return f"step's result for {message}" if message.startswith(("trans", "rewards")) else message


def _read_start(start: Any) -> dict[Hashable, float]:
    """Returns the user's start distribution as `{state: probability}`.

    `start` is a dict of that form, or a list of equally likely states.
    """
    if isinstance(start, str | tuple) or not isinstance(start, Iterable):
        raise InputError(
            "start must be a list of states or {state: probability}. For one state, write "
            f"[{start!r}]."
        )
    try:
        probabilities = dict(start) if isinstance(start, Mapping) else collections.Counter(start)
    except TypeError as error:
        raise InputError(f"A state must be hashable, as a tuple is; start has {error}.") from None
    if not probabilities or None in probabilities:
        raise InputError("start needs at least one state, and None stands for the end of the game.")
    share = 1 if isinstance(start, Mapping) else sum(probabilities.values())
    return {
        s: checks.number(f"start[{s!r}]", p, minimum=0) / share for s, p in probabilities.items()
    }


class _StateSearch:
    """A breadth-first search that calls `step` on every legal joint action of every state.

    Attributes:
        states: The states found so far, in the order of their numbers.
    """

    def __init__(
        self, step: Step, action_sets: ActionSets, start: Iterable[Hashable], max_states: int
    ) -> None:
        self._step, self._action_sets, self._max_states = step, action_sets, max_states
        self.states: list[Any] = list(start)
        self._numbers = {None: _END} | {state: k for k, state in enumerate(self.states)}
        self._last_discovery: tuple[Any, ...] = (None,) * action_sets.num_players
        """The joint action that last led to a new state."""
        self._clear_rows()

    def _clear_rows(self) -> None:
        """Starts empty buffers for the rewards, and for the transitions in CSR format."""
        self._rewards, self._probabilities = array.array("d"), array.array("d")
        self._targets, self._ends = array.array("q"), array.array("q")

    def pop_transitions_and_rewards(self) -> tuple[sparse.csr_array, Array]:
        """Returns the `[R, S]` transitions and `[n, R]` rewards so far, and empties the buffers."""
        shape, targets = (len(self._ends), len(self.states)), np.array(self._targets)
        targets[targets == _END] = len(self.states) - 1
        entries = np.array(self._probabilities), targets, np.append(0, self._ends)
        rewards = np.array(self._rewards).reshape(len(self._ends), -1).T
        self._clear_rows()
        return sparse.csr_array(entries, shape), rewards

    def run(self, progress: bool | None) -> None:
        """Expands each state in turn, until no new ones appear."""
        may_probe, estimate_at = True, 0
        with progress_bar(None, "states", progress, "Building", delay=1) as bar:
            for count, state in enumerate(self.states, 1):
                action_set = self._action_sets.record_state(state)
                if len(self._ends) + math.prod(map(len, action_set)) >= estimate_at:
                    self._check_projected_memory(count - 1)
                    estimate_at = len(self._ends) * 9 // 8 + _MOVES_BETWEEN_ESTIMATES
                self._expand_state(state, itertools.product(*action_set))
                if len(self.states) > self._max_states:
                    raise self._too_many_states_error(self.states[-3:])
                if may_probe and len(self._ends) > max(_PROBE_AFTER, _MANY_MOVES * count):
                    may_probe = False
                    self._check_projected_memory(count - 1, unlisted=self._probe_depth_first())
                if not bar.disable:
                    bar.total = len(self.states)
                    bar.update()

    def _check_projected_memory(self, done: int, unlisted: Sequence[Any] = ()) -> None:
        """Estimates the final size of the game, and raises InputError if it will not fit in memory.

        The estimate extrapolates from a sample of the states that have not been expanded yet.

        Args:
            done: The number of states that have been expanded.
            unlisted: Further states that are known to exist.
        """
        first, *later = *self.states[done:], *unlisted
        sample = later[:: len(later) // _ESTIMATED_STATES + 1]
        sizes = [
            math.prod(map(len, self._action_sets.legal_actions(state)))
            for state in (first, *sample)
        ]
        # The median, since a few states may have far more joint actions than the rest.
        moves = len(self._ends) + sizes[0] + len(later) * sorted(sizes)[(len(sizes) - 1) // 2]
        outcomes = len(self._targets) / len(self._ends) if self._ends else 1
        each = (
            _BYTES_PER_NUMBER * (self._action_sets.num_players + 1) + _BYTES_PER_OUTCOME * outcomes
        )
        memory.check_fits_in_memory(
            min(moves, 2**200) * each,
            f"With a row for each of about {min(moves, 2**200):.2g} joint actions in all its "
            "states, this game",
            "Give it fewer players, actions or states. If only the numbers of players in each "
            "state and action matter, use PopulationGame.",
        )
        self._action_sets.check_policy_memory(len(self.states))

    def check_deterministic(
        self, moves: Moves, transitions: sparse.csr_array, rewards: Array
    ) -> None:
        """Calls `step` again on a sample of moves, and raises InputError if a result differs."""
        size = moves.size - (self.states[-1] is None)
        count = _REPEATED_CALLS + int(_REPEATED_SHARE * size)
        sample = np.random.default_rng(0).integers(size, size=count)
        states = moves.starts.searchsorted(sample, "right") - 1
        calls = [
            (self.states[state], self._action_sets.joint_action(state, rank))
            for state, rank in np.column_stack([states, sample - moves.starts[states]]).tolist()
        ]
        for state, joint in calls:
            self._expand_state(state, [joint])
        (again, new_rewards), before = self.pop_transitions_and_rewards(), transitions[sample]
        before.resize(again.shape)
        is_equal = np.isclose(new_rewards, rewards[:, sample], equal_nan=True).all(axis=0)
        for k in np.flatnonzero(~is_equal | (abs(again - before).sum(axis=1) > _NOISE))[:1]:
            raise InputError(
                f"{_describe_step_call(*calls[k])} has given two different answers. It must not "
                "draw at random or keep count: list every next state with its probability, and pay "
                "the expected reward. For a random game, draw its tables first."
            )

    def _expand_state(self, state: Any, joints: Iterable[tuple[Any, ...]]) -> None:
        """Calls `step` on some joint actions of a state, and appends a row for each.

        This loop dominates the time of a build, so the usual case is optimized for speed.
        """
        step, number, players = self._step, self._numbers.__getitem__, self._action_sets.num_players
        new_rewards: list[Any] = []
        probabilities: list[Any] = []
        targets: list[int] = []
        ends: list[int] = []
        offset = len(self._targets)
        for joint in joints:
            try:
                result = step(state, joint)
            except Exception as error:
                raise InputError(
                    f"{_describe_step_call(state, joint)} raised {error!r}."
                ) from error
            try:
                rewards, lottery = result
                if type(rewards) is not list:
                    rewards = self._rewards_by_player(rewards)
                if len(rewards) != players:
                    raise TypeError(f"the rewards must be a list of {players}, one for each player")
                new_rewards.extend(rewards)
                try:
                    values = lottery.values()
                    targets.extend(map(number, lottery))
                    probabilities.extend(values)
                except (KeyError, AttributeError, TypeError):
                    del targets[len(probabilities) :]
                    for target, probability in _lottery_items(lottery):
                        # A state with the probability 0 may not even be valid.
                        if probability != 0:
                            targets.append(self._add_state(target, joint))
                            probabilities.append(probability)
            except (TypeError, ValueError) as error:
                raise _malformed_result_error(state, joint, result, error) from None
            ends.append(offset + len(probabilities))
        try:
            self._rewards.fromlist(new_rewards)
            self._probabilities.fromlist(probabilities)
        except (TypeError, OverflowError) as error:
            if len(ends) > 1:
                # Expanded one at a time, the faulty joint action is named in the error.
                for each in itertools.product(*self._action_sets.legal_actions(state)):
                    self._expand_state(state, [each])
            raise _malformed_result_error(state, joint, result, error) from None
        self._ends.fromlist(ends)
        self._targets.fromlist(targets)

    def _rewards_by_player(self, rewards: Any) -> Any:
        """Returns the rewards as a sequence by player, also from a dict or a single number."""
        if type(rewards) is tuple:
            return rewards
        if labelled.has_labels(rewards):
            return labelled.align_by_labels("the rewards", rewards, self._action_sets.players)
        return rewards if hasattr(rewards, "__len__") else (rewards,)

    def _add_state(self, state: Any, joint: tuple[Any, ...]) -> int:
        """Returns the index of `state`, and adds it to the list of states if it is new.

        `joint` is the joint action that led to it, which the depth-first probe will try first.
        """
        if (number := self._numbers.setdefault(state, len(self.states))) == len(self.states):
            self.states.append(state)
            self._last_discovery = joint
        return number

    def _probe_depth_first(self) -> list[Any]:
        """Runs a short depth-first search from the newest state, and returns the new states found.

        It first tries the joint action that last found a state. So an infinite state space is
        refused long before the breadth-first search has tried every joint action.
        """
        stack, joint = self.states[-1:], self._last_discovery
        seen, found, calls = set(self._numbers), list[Any](), 0
        while stack and calls < _PROBE_CALLS + _PROBE_CALLS_PER_STATE * len(found):
            state = stack.pop()
            try:
                action_set = self._action_sets.legal_actions(state)
                is_legal = all(map(tuple.__contains__, action_set, joint))
                for tried in itertools.chain([joint] * is_legal, itertools.product(*action_set)):
                    calls += 1
                    pairs = _lottery_items(self._step(state, tried)[1])
                    if new := [s for s, probability in pairs if probability and s not in seen]:
                        joint = tried
                        break
            except Exception:
                # The breadth-first search will reach this state, and report the error.
                return []
            seen.update(new)
            stack += new
            found += new
            if len(seen) > self._max_states + 1:
                raise self._too_many_states_error(stack[-1:])
        return found

    def _too_many_states_error(self, latest: list[Any]) -> InputError:
        """Returns the error for a game with more than `max_states` states, such as `latest`."""
        return InputError(
            f"The game has more than {self._max_states:,} states, such as "
            f"{', '.join(f'{state!r:.100}' for state in latest)}. If they never end, bound what "
            "grows, and keep real numbers on a grid. If the game is that large, raise max_states."
        )

    def add_terminal_state_if_needed(self, has_end: bool) -> None:
        """Finishes the search, and appends the terminal state None if some move leads to it.

        If `has_end` is true, that state is appended in any case.
        """
        del self._numbers[None]
        if has_end or np.any(np.array(self._probabilities)[np.array(self._targets) == _END]):
            self._action_sets.record_terminal_state()
            self._rewards.extend([0.0] * self._action_sets.num_players)
            self._targets.append(self._add_state(None, ()))
            self._probabilities.append(1.0)
            self._ends.append(len(self._targets))


def _malformed_result_error(
    state: Any, joint: tuple[Any, ...], result: Any, error: Exception
) -> InputError:
    """Returns the error for a result of `step` that has the wrong form."""
    return InputError(
        f"{_describe_step_call(state, joint)} must return (rewards, {{next_state: probability}}) "
        f"with hashable states, but returned {result!r:.300}: {error}."
    )


def _lottery_items(lottery: Any) -> Iterable[tuple[Any, Any]]:
    """Returns the pairs of a next state and its probability, from a dict or a list of pairs."""
    if labelled.has_labels(lottery):
        return lottery.items()
    if not isinstance(lottery, list):
        raise TypeError(f"for a certain next state, write {{{lottery!r}: 1}}")
    return lottery


def _describe_step_call(state: Any, joint: tuple[Any, ...]) -> str:
    """Returns "In the state .. with the joint action .., step", to begin an error message."""
    return f"In the state {state!r:.200} with the joint action {joint!r:.200}, step"

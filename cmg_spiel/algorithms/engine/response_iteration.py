"""Value iteration with regularized best responses (Pakes and McGuire, RAND J. Economics 25, 1994).

Under shocks or effort the action values fix the policy, and so are the only unknowns. A player
without those takes a proximal step instead, which lets them settle on a mix.
"""

from typing import NamedTuple

from cmg_spiel.algorithms.engine.anderson import AndersonHistory
from cmg_spiel.algorithms.engine.chains import chain_under_policy
from cmg_spiel.algorithms.engine.estimates import GainEstimate
from cmg_spiel.algorithms.engine.lagrangian import Lagrangian
from cmg_spiel.algorithms.engine.responses import project_onto_simplex
from cmg_spiel.base.backend import Tensor, array_namespace, dot_along, repeat, repeat_while


class ResponseIterationSettings(NamedTuple):
    """The step sizes and other settings of one run of value iteration with regularized best
    responses.

    Attributes:
        share: How much of the way a pass goes.
        near: The residual below which passes are extrapolated.
        inertia: One over the size of the proximal step.
        sweeps: Further steps of the values under the pass's policy, as in modified policy iteration
            (Puterman, "Markov Decision Processes", 1994, section 6.5).
    """

    share: float
    near: float
    inertia: float
    sweeps: int = 0


class ResponseIterationState(NamedTuple):
    """The state of response iteration: the current Q-values, the history for Anderson acceleration,
    and the policy and residual of the last pass.

    Attributes:
        q_values: `[A, N]`. A player without a regularizer has `inertia * policy` added to them.
        found: Its gain is the residual: the largest change that the pass called for.
    """

    q_values: Tensor
    history: AndersonHistory
    found: GainEstimate


def initial_state(
    game: Lagrangian, guess: GainEstimate, settings: ResponseIterationSettings, memory: Tensor
) -> ResponseIterationState:
    """Returns the initial state of response iteration, from the policy of `guess` and its values.
    If it has no values, the policy is evaluated.

    The length of `memory` is the number of passes that Anderson acceleration recalls.
    """
    xp, (policy, prices, values, *_) = array_namespace(guess.policy), guess
    play = game.operator.against_policy(policy)
    rewards = play.streams[0]
    if values is None:
        earned = dot_along(policy, rewards) + game.regularizer.value(policy)
        values = chain_under_policy(play).values(earned, accuracy=1e-12)
    q_values = rewards + play.next_values(values) + _proximal_weight(game, settings) * policy
    found = GainEstimate(policy, prices, values, None, xp.asarray(xp.inf), xp.zeros(()))
    return ResponseIterationState(
        q_values, AndersonHistory.empty(len(memory), q_values.ravel()), found
    )


def take_passes(
    game: Lagrangian,
    state: ResponseIterationState,
    count: int,
    settings: ResponseIterationSettings,
    aim: float,
) -> ResponseIterationState:
    """Takes `count` passes of response iteration, or fewer if the residual falls to `aim`."""
    return repeat_while(
        lambda at: (at[1] < count) & ((at[0].found.gain > aim) | (at[1] == 0)),
        lambda at: (_take_pass(game, at[0], settings), at[1] + 1),
        (state, 0),
    )[0]


def _take_pass(
    game: Lagrangian, state: ResponseIterationState, settings: ResponseIterationSettings
) -> ResponseIterationState:
    """Takes one pass of value iteration: it computes the regularized best response to the Q-values,
    applies a Bellman backup, and extrapolates by Anderson acceleration.
    """
    xp = array_namespace(state.q_values)
    regularizer = game.regularizer
    pull = _proximal_weight(game, settings)
    policy, values = state.q_values, state.q_values[0]
    if regularizer.scales is not None:
        policy, values = regularizer.best_response(state.q_values)
    if (is_plain := regularizer.is_plain) is not None:
        nearest = project_onto_simplex(state.q_values / settings.inertia, game.operator.legal)
        policy = xp.where(is_plain, nearest, policy)
        values = xp.where(is_plain, dot_along(nearest, state.q_values - pull * nearest), values)
    play = game.operator.against_policy(policy)
    change = play.streams[0] + play.next_values(values) - state.q_values
    change = (change if is_plain is None else change + pull * policy) * game.operator.legal
    residual = xp.abs(change).max()

    def sweep(old: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        further = play.next_values(dot_along(policy, old[1]))
        return old[0] + further, further

    change = repeat(settings.sweeps, sweep, (change, change))[0].ravel()
    history = state.history.reset_if(~(residual < settings.near))
    q_values, history = history.extrapolate(
        state.q_values.ravel() + settings.share * change, change
    )
    found = state.found._replace(policy=policy, values=values, gain=residual)
    return ResponseIterationState(q_values.reshape(policy.shape), history, found)


def _proximal_weight(game: Lagrangian, settings: ResponseIterationSettings) -> Tensor:
    """Returns the weight of the proximal term, which only nodes without a regularizer have."""
    is_plain = game.regularizer.is_plain
    return 0.0 if is_plain is None else settings.inertia * is_plain

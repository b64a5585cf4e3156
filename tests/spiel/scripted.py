"""A third party's game: one player, whose rewards and endings are functions of the history."""

import pyspiel

KINDS = pyspiel.GameType


def game_type(name, parameters, paid=KINDS.RewardModel.REWARDS):
    return KINDS(
        short_name=name,
        long_name=name,
        dynamics=KINDS.Dynamics.SEQUENTIAL,
        chance_mode=KINDS.ChanceMode.EXPLICIT_STOCHASTIC,
        information=KINDS.Information.PERFECT_INFORMATION,
        utility=KINDS.Utility.GENERAL_SUM,
        reward_model=paid,
        max_num_players=1,
        min_num_players=1,
        provides_information_state_string=False,
        provides_information_state_tensor=False,
        provides_observation_string=False,
        provides_observation_tensor=False,
        parameter_specification=parameters,
    )


class Scripted(pyspiel.Game):
    """Each rule is a function of the list of moves so far. `chance` gives outcomes, or None."""

    def __init__(self, length=1000, name="scripted", parameters=None, **rules):
        info = pyspiel.GameInfo(
            num_distinct_actions=100,
            max_chance_outcomes=100,
            num_players=1,
            min_utility=-1e9,
            max_utility=1e9,
            max_game_length=length,
        )
        paid = rules.pop("paid", KINDS.RewardModel.REWARDS)
        super().__init__(game_type(name, parameters or {}, paid), info, parameters or {})
        self.rules = {
            "show": lambda moves: moves[-1:],
            "total": lambda moves: float(sum(moves)),
            "over": lambda moves: len(moves) >= length,
            "legal": lambda moves: [0, 1],
            "chance": lambda moves: None,
            **rules,
        }

    def new_initial_state(self):
        return ScriptedState(self)


class ScriptedState(pyspiel.State):
    def _rule(self, name):
        return self.get_game().rules[name](self.history())

    def current_player(self):
        if self.is_terminal():
            return pyspiel.PlayerId.TERMINAL
        return pyspiel.PlayerId.CHANCE if self._rule("chance") else 0

    def is_terminal(self):
        return self._rule("over")

    def chance_outcomes(self):
        return self._rule("chance")

    def returns(self):
        return [self._rule("total")]

    def _legal_actions(self, player):
        return self._rule("legal")

    def _apply_action(self, action):
        pass

    def _action_to_string(self, player, action):
        return f"move {action}"

    def __str__(self):
        return str(self._rule("show"))


class Corridor(Scripted):
    """Registered, and with a horizon. Each step forward pays 1, up to the sixth cell."""

    def __init__(self, parameters):
        horizon, scale = parameters["horizon"], parameters["scaled"]
        if horizon > parameters["cap"]:
            raise ValueError("The horizon is too long.")
        super().__init__(
            horizon,
            "test_corridor",
            parameters,
            show=lambda moves: min(sum(moves), 5),
            total=lambda moves: min(sum(moves), 5) / (horizon if scale else 1),
        )


_CORRIDOR = {"horizon": 50, "cap": 10**6, "scaled": False, "note": "none"}
pyspiel.register_game(game_type("test_corridor", _CORRIDOR), Corridor)

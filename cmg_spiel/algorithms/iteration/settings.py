"""The constants by which a component is brought to rest. This file needs no Numba."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Settings:
    """What `ComponentSolver` tries, and for how long.

    Attributes:
        greedy_passes: In so many first passes a state takes its best pure equilibrium, and later
            the one nearest to its values.
        damped_passes: The most of damped policy iteration. It ends sooner if the changes of support
            fail to fall in `damped_patience` passes.
        jacobi_passes: The most of policy iteration with all states choosing at once.
        newton_steps: The most in one try of Newton's method.
        round: The passes of value iteration between two decisions.
        dampings: The range of its step, which varies so that no cycle lasts.
        few_states: With no more restless states, those are solved with the others eliminated.
        companions: The range of the number of mixed states that go with them.
        eliminations: How often that set may grow by the states that its answer upsets.
        chaos: With more than this share of restless states, a cycle is seeded.
        calm: With less than this share, the states around that cycle have settled.
    """

    greedy_passes: int = 4
    damped_passes: int = 60
    damped_patience: int = 3
    jacobi_passes: int = 8
    newton_steps: int = 8
    round: int = 40
    dampings: tuple[float, float] = (0.12, 0.6)
    few_states: int = 60
    companions: tuple[int, int] = (5, 250)
    eliminations: int = 20
    chaos: float = 0.3
    calm: float = 0.015

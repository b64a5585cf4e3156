"""The interface of a curve that the tracker can follow.

The curve solves `H(x, e) = 0`. Its parameter `e` is the last coordinate, and lies between 0 and 1.
"""

from typing import Protocol, TypeVar

from cmg_spiel.base.arrays import Array


class CurvePoint(Protocol):
    """The interface of a point on a curve: a vector of coordinates, of which the last is the
    parameter `e`.
    """

    @property
    def coordinates(self) -> Array: ...

    @property
    def parameter(self) -> float: ...


Point = TypeVar("Point", bound=CurvePoint)


class FactoredJacobian(Protocol[Point]):
    """The factored Jacobian at a point. Its methods may raise `numpy.linalg.LinAlgError`."""

    @property
    def point(self) -> Point: ...

    @property
    def sign(self) -> float:
        """The sign of the determinant, or 0 if it is not known."""

    def velocity(self) -> Array:
        """Returns `dx/de`, the derivative of the solution in the parameter."""

    def newton_step(self, point: Point) -> Array:
        """Returns the Newton step that cancels the residual of a nearby `point`, using this
        Jacobian and holding the parameter fixed.
        """


class Curve(Protocol[Point]):
    """The equations `H(x, e) = 0`, with their Jacobian and a measure of length."""

    def point_at(self, coordinates: Array) -> Point: ...

    def linearize(self, point: Point) -> FactoredJacobian[Point]: ...

    def metric(self, point: Point) -> Array:
        """Returns the weights of the coordinates in the norm that measures a step's length."""

    def distance(self, first: Point, second: Point) -> float: ...

    def is_accurate(self, point: Point) -> bool:
        """Whether a point's residual is small enough to take the next step from it."""

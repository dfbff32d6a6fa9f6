"""Points that carry their own value and gradient, and the promise that repeated calls are free."""

from abc import abstractmethod
from typing import Generic, Protocol, TypeVar

from mmcore.contracts import Fidelity, Hessian, Recent, Rows, Vector

# SQUAREM has this many points in hand at once.
_REMEMBERED = 4


class Point(Protocol):
    """The loss at some b. It may put off each part until that is asked for."""

    @property
    def value(self) -> float: ...
    @property
    def gradient(self) -> Vector: ...


P = TypeVar("P", bound=Point)


class Evaluated(Fidelity, Generic[P]):
    """A fidelity that answers from its last few points. Subclasses say only how to make one."""

    kinked = False

    takes_many = False
    """Whether b may also be a matrix, with a point in each row."""

    def __init__(self) -> None:
        self._forget()

    def at(self, b: Vector) -> P:
        return self._points.at(b, self._evaluate)

    def value(self, b: Vector) -> float:
        return self._points.at(b, self._evaluate).value

    def gradient(self, b: Vector) -> Vector:
        return self._points.at(b, self._evaluate).gradient

    @abstractmethod
    def _evaluate(self, b: Vector) -> P:
        """Return a new point, which refers neither to the caller's b nor back to this object."""

    def _forget(self) -> None:
        self._points: Recent[P] = Recent(_REMEMBERED)


class Tilted(Fidelity):
    """A smooth loss plus tilt·b."""

    quadratic = kinked = False

    def __init__(self, loss: Fidelity, tilt: Vector) -> None:
        self._loss, self._tilt = loss, tilt
        self.column_cost, self.outputs = loss.column_cost, loss.outputs

    def value(self, b: Vector) -> float:
        return self._loss.value(b) + float(self._tilt @ b)

    def gradient(self, b: Vector) -> Vector:
        return self._loss.gradient(b) + self._tilt

    def hessian(self, b: Vector) -> Hessian:
        return self._loss.hessian(b)

    def lipschitz(self) -> float:
        return self._loss.lipschitz()

    def rows(self) -> Rows:
        raise TypeError("a tilted loss is no function of the rows")

"""Subtle mistakes, each of which must be rejected under the right law."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

import mmcore
from mmcore import testing


def spoilt(kind, name, **members):
    """Return a built-in with members replaced. A method gets the sound plugin in place of self."""
    sound = getattr(mmcore, f"get_{kind}")(name)
    for key, member in members.items():
        if callable(member):
            members[key] = staticmethod(lambda *a, f=member, **k: f(sound, *a, **k))
    return type("Wrong", (type(sound),), members)()


def assert_rejected(kind, name, members, law):
    with pytest.raises(AssertionError, match=f"breaks the law '{law}'") as caught:
        getattr(testing, f"check_{kind}")(spoilt(kind, name, **members))
    return str(caught.value)


def in_one_region(s, y, eta):
    return s.gradient(y, eta) + 0.01 * (abs(eta - 5) < 0.1)


@pytest.mark.parametrize(
    ("name", "members", "law"),
    [
        ("gaussian", {"gradient": lambda s, y, e: 2 * (e - y)}, "gradient"),
        ("gaussian", {"gradient": lambda s, y, e: y - e}, "gradient"),
        ("poisson", {"gradient": lambda s, y, e: 1.001 * s.gradient(y, e)}, "gradient"),
        ("logistic", {"gradient": in_one_region}, "gradient"),
        ("poisson", {"gradient": lambda s, y, e: np.exp(np.minimum(e, 25)) - y}, "gradient"),
        ("quantile", {"gradient": lambda s, y, e: (y < e) - 0.49}, "gradient"),
        ("logistic", {"curvature": lambda s, y, e: expit(e)}, "curvature"),
        ("logistic", {"curvature_bound": 0.249}, "curvature bound"),
        ("poisson", {"curvature_bound": 1e3}, "curvature bound"),
        ("huber", {"quadratic": True}, "quadratic"),
        ("gaussian", {"value": lambda s, y, e: s.value(y, e).sum()}, "shapes"),
        ("gaussian", {"gradient": lambda s, y, e: np.subtract(e, y, out=e)}, "shapes"),
        ("gaussian", {"gradient": lambda s, y, e: (e - y) / len(y)}, "separate rows"),
        ("huber", {"gradient": lambda s, y, e: s.gradient(y, e) * (e - y) / (e - y)}, "finiteness"),
        ("gamma", {"exponential_form": lambda s, y: (y, 1.0, 1 + 0 * y)}, "exponential form"),
        ("quantile", {"proximal": lambda s, y, e, w: s.proximal(y, e, 1.0)}, "proximal"),
        ("gaussian", {"log_likelihood": lambda s, y, e, d: -s.value(y, e)}, "likelihood"),
        ("cox", {"bind": lambda s, y, w: s.bind(y, 1 + 0 * w)}, "weights"),
        ("cox", {"bind": lambda s, y, w: s.bind(y * [1, 0] + [0, 1], np.sort(w))}, "row order"),
    ],
)
def test_losses(name, members, law):
    assert_rejected("loss", name, members, law)


@pytest.mark.parametrize(
    ("name", "members", "law"),
    [
        ("log", {"value": lambda s, t, lam: s.value(t, lam) + 1e-6}, "zero at zero"),
        ("mcp", {"value": lambda s, t, lam: lam * t - t**2 / 6}, "non decreasing"),
        ("lasso", {"value": lambda s, t, lam: lam * (t + np.sin(t) / 1000)}, "concavity"),
        ("geman", {"derivative": lambda s, t, lam: lam / (1 + t)}, "derivative"),
        ("mcp", {"derivative": lambda s, t, lam: lam * np.maximum(1 - t / 3, 0)}, "derivative"),
        ("lasso", {"derivative": lambda s, t, lam: lam * np.sign(t)}, "slope at zero"),
        ("bridge", {"finite_slope": True}, "slope at zero"),
        ("scad", {"knots": ((0, 1), (1, 1), (3.6, 0))}, "knots"),
        ("lasso", {"threshold": lambda s, z, lam, step=1: s.threshold(z, lam)}, "threshold"),
        ("hard", {"threshold": lambda s, z, lam, step=1: z * (abs(z) > lam)}, "threshold"),
    ],
)
def test_penalties(name, members, law):
    assert_rejected("penalty", name, members, law)


def changed(change):
    def majorize(sound, problem, at, state=None):
        surrogate = sound.majorize(problem, at)
        return replace(surrogate, **change(surrogate.value, surrogate.minimizer, at))

    return {"majorize": majorize}


@pytest.mark.parametrize(
    ("members", "law"),
    [
        (changed(lambda f, b, at: {"value": lambda x: f(x) + 1e-6}), "tangency"),
        (changed(lambda f, b, a: {"value": lambda x: f(x) - (x - a) @ (x - a) / 99}), "domination"),
        (changed(lambda f, b, at: {"minimizer": at + 2.5 * (b - at)}), "step lowers surrogate"),
        (changed(lambda f, b, at: {"minimizer": np.append(b[:-1], at[-1])}), "fixed points"),
    ],
)
def test_majorizers(members, law):
    assert_rejected("majorizer", "mist", members, law)


def aitken(sound, step, x, memory):
    once = step(x)
    return x - (once - x) ** 2 / (step(once) - 2 * once + x)


@pytest.mark.parametrize(
    ("propose", "law"),
    [
        (lambda s, step, x, memory: np.add(x, step(x) - x, out=x), "inputs alone"),
        (aitken, "zero step"),
        (lambda s, step, x, memory: 1.0001 * step(x), "keeps fixed points"),
        (lambda s, step, x, memory: 2 * x - step(x), "reaches the answer"),
    ],
)
def test_accelerators(propose, law):
    assert_rejected("accelerator", "squarem", {"propose": propose}, law)


def test_a_pair_and_a_surrogate():
    biased = spoilt("loss", "huber", gradient=lambda s, y, e: s.gradient(y, e) + 0.01)
    with pytest.raises(AssertionError, match="'optimality'"):
        testing.check_pair(biased, "lasso")
    with pytest.raises(AssertionError, match="'domination'"):
        testing.check_surrogate(np.square, lambda x, at: 2 * at * x - at**2, [0.0, 1.0])


def test_the_example_can_be_pasted():
    message = assert_rejected("loss", "logistic", {"gradient": in_one_region}, "gradient")
    example = {"np": np}
    exec(message.partition("Example:")[2].replace("\n    ", "\n"), example)
    assert example["eta"] == pytest.approx([5], abs=0.1)
    assert "condition R2" in message

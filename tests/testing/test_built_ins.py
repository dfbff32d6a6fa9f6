from hypothesis import given

import mmcore
from mmcore.registry.lookup import entries
from mmcore.testing import check_pair, check_surrogate, parametrize_with_checks, strategies
from tests.support.oracle import Oracle
from tests.support.plugins import Cauchy, Exponential

KINDS = ["loss", "penalty", "majorizer", "accelerator"]
VARIANTS = [
    mmcore.get_loss("cox", ties="breslow"),
    mmcore.get_loss("gehan", bandwidth=0.5),
    *(mmcore.get_accelerator("squarem", scheme=scheme) for scheme in (1, 2)),
]
NAMES = [entry.name for kind in KINDS for entry in entries(kind) if entry.package == "mist-mm"]


@parametrize_with_checks([*NAMES, *VARIANTS, Exponential(), ("cox", "mcp"), ("quantile", "lasso")])
def test_law(plugin, check):
    check(plugin)


def test_sound_pairs_and_surrogates_pass_quietly():
    assert check_pair(Cauchy(), Exponential()) is None
    assert check_surrogate(abs, lambda x, at: (x**2 / abs(at) + abs(at)) / 2, [-1, 0.3, 2]) is None


@given(strategies.problems("poisson", "lasso"))
def test_strategies_give_whole_problems(problem):
    options = {key: value for key, value in problem.items() if key != "lam"}
    assert Oracle(**options).violation(mmcore.fit(**problem, tol=1e-9)) < 1e-7

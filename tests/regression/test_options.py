"""An option is declared once, and shows wherever it is taken."""

import inspect
import pydoc

import pytest

import mmcore
from mmcore import estimators

OF_A_FIT = {
    "loss": "gaussian",
    "penalty": "lasso",
    "l1_ratio": 1.0,
    "penalty_factor": None,
    "fit_intercept": True,
    "standardize": True,
    "majorizer": "auto",
    "accelerator": "auto",
    "lla_steps": None,
    "init": None,
    "tol": 1e-6,
    "max_iter": None,
}
FUNCTIONS = [mmcore.fit, mmcore.fit_path, mmcore.lam_max, mmcore.tune, mmcore.screen]


@pytest.mark.parametrize("taker", [*FUNCTIONS, estimators.MMRegressor, estimators.MMRegressorCV])
def test_signatures_and_help_show_every_option(taker):
    parameters, page = inspect.signature(taker).parameters, pydoc.render_doc(taker)
    assert {name: parameters[name].default for name in OF_A_FIT} == OF_A_FIT
    assert all(each.kind is not each.VAR_KEYWORD for each in parameters.values())
    assert all(f"{name}:" in page for name in OF_A_FIT)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_misspelt_option_is_refused(function):
    with pytest.raises(TypeError, match="standardise"):
        function([[0.0], [1.0]], [0.0, 1.0], standardise=False)

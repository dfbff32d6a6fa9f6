import sys

import pytest

import mmcore
from tests.support import plugins
from tests.support.problems import LOSSES, PENALTIES, make

pytestmark = pytest.mark.usefixtures("fresh_registry")
OFFER = """
import mmcore
from tests.support.plugins import Cauchy

class Own(Cauchy):
    pass

@mmcore.hookimpl
def mmcore_losses():
    return {{"{}": Own}}
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lay out a distribution with an entry point, as pip would."""

    def install(package, source):
        info = tmp_path / f"{package}-1.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[mmcore]\nplugin = {package}\n")
        (tmp_path / f"{package}.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.delitem(sys.modules, package, raising=False)

    return install


def test_built_ins_are_found():
    assert set(LOSSES) <= set(mmcore.available("loss"))
    assert set(PENALTIES) <= set(mmcore.available("penalty"))
    assert mmcore.get_loss("cox", ties="breslow").ties == "breslow"


def test_a_registered_module_works_by_name():
    mmcore.register(plugins)
    mmcore.register(plugins)
    X, y = make()
    named = mmcore.fit(X, y, lam=0.1, loss="cauchy", penalty="exponential")
    given = mmcore.fit(X, y, lam=0.1, loss=plugins.Cauchy(), penalty=plugins.Exponential())
    assert (named.coef == given.coef).all()


def test_two_claims_to_a_name_are_an_error_that_names_both(install):
    install("first_party", OFFER.format("shared"))
    install("second_party", OFFER.format("shared"))
    with pytest.raises(ValueError, match=r"(?=.*first_party)(?=.*second_party)"):
        mmcore.get_loss("shared")
    assert mmcore.get_loss("gaussian").quadratic


def test_registering_a_taken_name_adds_nothing():
    class Offer:
        @mmcore.hookimpl
        def mmcore_losses(self):
            return {"new": plugins.Cauchy, "huber": plugins.Cauchy}

    with pytest.raises(ValueError, match=r"mist-mm.*Huber.*Cauchy"):
        mmcore.register(Offer())
    assert "new" not in mmcore.available("loss")


def test_a_broken_package_is_a_warning_and_the_rest_work(install):
    install("broken_party", "import a_module_that_is_not_there")
    install("sound_party", OFFER.format("sound"))
    with pytest.warns(UserWarning, match="broken_party"):
        assert {"sound", "gaussian"} <= set(mmcore.available("loss"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mmcore.get_penalty("scda"), "Did you mean 'scad'"),
        (lambda: mmcore.get_penalty("scad", b=2), "its parameters: a"),
        (lambda: mmcore.get_penalty("scad", a=1), "a must be above 1"),
        (lambda: mmcore.get_loss(plugins.Cauchy), r"write Cauchy\(\)"),
        (lambda: mmcore.get_loss(plugins.Exponential()), "instance of mmcore.Loss"),
        (lambda: mmcore.available("losses"), "kind must be one of loss"),
        (lambda: mmcore.register(pytest), "offers no plugin"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()

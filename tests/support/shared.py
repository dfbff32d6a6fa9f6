"""Real data and verified answers, from the folder `shared` beside the project if it is there."""

import functools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mmcore

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"
ABSENT = "the folder ../shared, with the real data and reference answers, is absent"


def data_file(name):
    if not (SHARED / "data" / name).exists():
        pytest.skip(ABSENT)
    return SHARED / "data" / name


@functools.cache
def table(name):
    return pd.read_csv(data_file(name))


def other(name):
    if not (SHARED / "reference").exists():
        pytest.skip(ABSENT)
    return json.loads((SHARED / "reference" / "other.json").read_text())[name]


def fit_cases(keep=lambda case: True, file="fits.json", part=None):
    """Return pytest parameters for the solved cases, or one that skips."""
    if not (SHARED / "reference").exists():
        return [pytest.param(None, marks=pytest.mark.skip(reason=ABSENT))]
    cases = json.loads((SHARED / "reference" / file).read_text())
    return [
        pytest.param(case, id=case["id"]) for case in (cases[part] if part else cases) if keep(case)
    ]


def arguments(case):
    """Return X, y and the options of `fit` that a case describes."""
    frame, target = table(case["data"]), case["target"]
    X = frame[case["features"]] if case["features"] else frame.drop(columns=target)
    if case["scale_features"]:
        X = (X - X.mean()) / X.std(ddof=0)
    y = np.log(frame[target]) if case.get("target_transform") else frame[target]
    options = {
        "loss": mmcore.get_loss(case.get("loss", "gaussian"), **case.get("loss_params") or {}),
        "penalty": mmcore.get_penalty(
            case.get("penalty", "lasso"), **case.get("penalty_params") or {}
        ),
        "lam": case.get("lam", 0.0),
        "l1_ratio": case.get("l1_ratio", 1.0),
        "penalty_factor": case.get("penalty_factor"),
        "sample_weight": case.get("sample_weight"),
        "standardize": case.get("standardize", False),
    }
    if "kind" in case:
        bounds = case["bounds"] and tuple(zip(*case["bounds"], strict=True))
        options |= {"groups": case["groups"], "group_ratio": case["group_ratio"], "bounds": bounds}
    return X, y, options | {key: frame[case[key]] for key in ("offset", "strata") if case.get(key)}


def coefficients(case, X):
    coef = case["coef"]
    return np.array([coef.get(name, 0.0) for name in X.columns] if isinstance(coef, dict) else coef)

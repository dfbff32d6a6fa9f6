"""Schifano (2010), Figures 6.4 and 6.5, and Fan and Li's choice of a = 3.7. Nothing is random."""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.stats import norm

from mmcore import get_penalty, shrinkage
from tests.papers.comparison import Estimate, Table

LEAST_A = {"scad": 2.01, "mcp": 1.01}


def least_risks(thetas=(0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5)):
    """Return Figure 6.4: each rule's risk at the best lam and a for each θ."""
    table, lams = Table("least_risks"), np.linspace(0, 10, 1001)[:, None]
    families = [["lasso"], ["hard"]]
    for name, least in LEAST_A.items():
        families.append([get_penalty(name, a=a) for a in np.geomspace(least, 1000, 15)])
    curves = [
        np.min([shrinkage.risk(rule, thetas, lam=lams) for rule in family], axis=(0, 1))
        for family in families
    ]
    curves += [shrinkage.oracle_risk(thetas), shrinkage.ideal_linear_risk(thetas)]
    for theta, risks in zip(thetas, np.transpose(curves), strict=True):
        table.add(f"θ {theta}", [Estimate(risk) for risk in risks])
    return table


def along_a(name, prior, lam, places):
    """Return the Bayes risk at some values of a, then the best a and the risk there."""

    def risk(a):
        chosen = prior(a) if callable(prior) else prior
        return shrinkage.bayes_risk(get_penalty(name, a=float(a)), chosen, lam=lam)

    # A grid first, since a curve may have a second minimum at either end.
    grid = np.geomspace(LEAST_A[name], 20, 10)
    k = np.argmin([risk(a) for a in grid])
    best = minimize_scalar(risk, bounds=grid[np.clip([k - 1, k + 1], 0, len(grid) - 1)])
    return [Estimate(value) for value in (*map(risk, places), best.x, best.fun)]


def bayes_risks(sizes=(20, 40, 200)):
    """Return Figure 6.5, at the universal threshold for each n."""
    table = Table("bayes_risks")
    for n in sizes:
        lam = np.sqrt(2 * np.log(n))
        soft = Estimate(shrinkage.bayes_risk("lasso", lam=lam))
        for label, name, prior in [
            ("SCAD", "scad", "double_exponential"),
            ("MCP", "mcp", "double_exponential"),
            ("MCP, hierarchical prior", "mcp", "hierarchical"),
        ]:
            table.add(f"n {n}: {label}", [*along_a(name, prior, lam, (2.1, 3, 3.7, 5.5, 10)), soft])
    return table


def normal_prior(sizes=(20, 40, 60, 100)):
    """Return SCAD's Bayes risk under Fan and Li's prior, and with aλ read as its deviation."""
    table = Table("normal_prior")
    for d in sizes:
        lam, places = np.sqrt(2 * np.log(d)), (2.1, 3, 3.7, 5.5, 10)
        table.add(f"d {d}: variance aλ", along_a("scad", "normal", lam, places))
        wider = along_a("scad", lambda a, lam=lam: norm(0, a * lam), lam, places)
        table.add(f"d {d}: deviation aλ", wider)
    return table


def tables(quick):
    if quick:
        return least_risks(), bayes_risks(sizes=[20]), normal_prior(sizes=[20])
    return least_risks(), bayes_risks(), normal_prior()

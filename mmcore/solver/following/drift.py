"""Foresees how far the true gradient will stray from a quadratic model's."""

import math
from collections.abc import Callable

import numpy as np

from mmcore.contracts import Vector
from mmcore.solver.following.quadratic import Site

# More would only magnify the path's corners.
_MOST_SITES = 4
# On an even grid, no site has a share of over 4.
_LARGEST_SHARE = 20


class Drift:
    """Along a path, a model's error changes as smoothly as the answers do."""

    def __init__(self) -> None:
        self._sites: list[Site] = []

    def touch(self, site: Site) -> None:
        earlier = (each for each in self._sites if each.lam > site.lam)
        self._sites = [*earlier, site._replace(eta=np.empty(0))][-_MOST_SITES:]  # η is large.

    def at(self, lam: float, hessian_times: Callable[[Vector], Vector]) -> Vector:
        """Return the error at a lam, by the polynomial through those at the last few sites.

        It is taken to be 0 for the members that were not in at all of those.
        """
        *earlier, last = self._sites
        step, change = np.zeros((2, len(last.x)))
        if not lam < last.lam:
            return change
        known = len(self._sites[0].x)
        for site in earlier:
            others = (each.lam for each in self._sites if each is not site)
            share = math.prod((lam - other) / (site.lam - other) for other in others)
            if abs(share) > _LARGEST_SHARE:
                return 0 * change
            step -= share * last.x
            step[: len(site.x)] += share * site.x
            change[:known] += share * (site.gradient[:known] - last.gradient[:known])
        change[:known] -= hessian_times(step)[:known]
        return change

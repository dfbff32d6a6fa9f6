"""Rerun the papers' results, and print ours beside theirs as Markdown."""

import argparse
import warnings
from collections import Counter
from importlib import import_module

from tests.papers.comparison import LEGEND

SCRIPTS = (
    "fan_li",
    "hunter_li",
    "zou_li",
    "mist",
    "squarem",
    "mixtures",
    "subgroups",
    "thresholding",
    "sure",
)


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m tests.papers", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two data sets for each row, or one")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(SCRIPTS)}")
    given = parser.parse_args(arguments)
    if unknown := set(given.names) - set(SCRIPTS):
        parser.error(f"no script is called {min(unknown)}; choose from {', '.join(SCRIPTS)}")
    print(LEGEND, end="\n\n")
    for name in given.names or SCRIPTS:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for table in import_module(f"tests.papers.{name}").tables(quick=given.quick):
                print(table, end="\n\n", flush=True)
        for kind, count in Counter(each.category.__name__ for each in caught).items():
            print(f"{name}: {count} × {kind}\n", flush=True)


if __name__ == "__main__":
    main()

"""A sparse mixture of regressions for Los Angeles ozone (Schifano 2010, section 5.5).

Usage: python ozone.py DATA.csv, with the ozone level `upo3` and nine weather columns.
"""

import sys

import polars as pl

import mmcore

data = pl.read_csv(sys.argv[1])
y = data["upo3"].log()
main = data.drop("upo3").select((pl.all() - pl.all().mean()) / pl.all().std())
# The thesis's x6, x8 and x9: pressure gradient, visibility and day of the year.
squares = main.with_columns(pl.col("dgpg", "vsty", "day").pow(2).name.suffix("^2"))

mcp = mmcore.get_penalty("mcp", a=3.7)
for name, X, published in [("main effects", main, 357.2), ("with squares", squares, 246.3)]:
    best = mmcore.tune_mixture(X, y, n_components=range(1, 4), penalty=mcp).best
    print(f"{name}: BIC {best.bic:.1f}, against {published} in Table 5.6")
    print(best.summary(), end="\n\n")

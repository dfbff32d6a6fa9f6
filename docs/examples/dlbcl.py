"""Genes that predict survival in lymphoma, by iterated screening (Schifano 2010, section 4.4).

Usage: python dlbcl.py DATA.csv.gz, with columns `time`, `status`, and `g` + Lymphochip id.
"""

import sys

import polars as pl

import mmcore

# Table 4.6 of the thesis. Its three analyses share nine genes.
SHARED = {27774, 31242, 31981, 29652, 27731, 24376, 23862, 33358, 32679}
ANALYSES = {
    "one-step SCAD": ({"penalty": "scad", "lla_steps": 1}, SHARED | {24271}),
    "SCAD": ({"penalty": "scad"}, SHARED | {22162}),
    "MCP": ({"penalty": mmcore.get_penalty("mcp", a=3.7)}, SHARED | {22162}),
}

data = pl.read_csv(sys.argv[1], infer_schema_length=None)
X, y = data.drop("time", "status"), data.select("time", "status")

for name, (options, published) in ANALYSES.items():
    # For 240 patients the default size is the thesis's 10.
    best = mmcore.screen(X, y, loss="cox", criterion="bic", **options).best
    genes = {int(gene[1:]) for gene, b in zip(best.feature_names, best.coef, strict=True) if b}
    print(f"{name}: {len(genes)} genes, {len(genes & published)} of them in Table 4.6")
    print("  both:       ", *sorted(genes & published))
    print("  ours only:  ", *sorted(genes - published))
    print("  thesis only:", *sorted(published - genes))

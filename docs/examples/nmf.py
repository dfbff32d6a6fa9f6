"""Non-negative matrix factorisation V ≈ W·H, as block descent with Lee and Seung's MM updates."""

import numpy as np

import mmcore

rng, rows, columns, rank = np.random.default_rng(0), 30, 20, 3
V = rng.random((rows, rank)) @ rng.random((rank, columns)) + 0.1 * rng.random((rows, columns))
# The engine sees one array: W on top of the transpose of H.
start = rng.random((rows + columns, rank))


def update_w(x):
    W, H = x[:rows], x[rows:].T
    return np.vstack([W * (V @ H.T) / (W @ (H @ H.T)), H.T])


def update_h(x):
    W, H = x[:rows], x[rows:].T
    return np.vstack([W, (H * (W.T @ V) / (W.T @ W @ H)).T])


for accelerator in (None, "squarem"):
    result = mmcore.minimize(
        [update_w, update_h],
        start,
        objective=lambda x: np.sum((V - x[:rows] @ x[rows:].T) ** 2),
        feasible=lambda x: x > 0,
        accelerator=accelerator,
        tol=1e-6,
        max_iter=100_000,
    )
    print(f"{accelerator}: error {result.objective:.5f}, {result.certificate.n_map_evals} cycles")

"""Writes format3.lsrem, and in format3.json what it must answer.

    python -m tests.results.data.write_format3

Once format 3 is released these two files stay as they are. A new format gets a new pair.
"""

import json
from pathlib import Path

import numpy as np

import lsrem_jax as ls


def fitted():
    """What format 2 could not hold: a jump, excursions, drifting ties, and a node that leaves."""
    random, shape = np.random.default_rng(0), (10, 12, 12)
    paths = np.tile(random.normal(0, 0.7, (12, 2)), (10, 1, 1))
    paths[5:, 0] = -1.5 * paths[5:, 0] / np.linalg.norm(paths[0, 0])
    paths += random.normal(0, 0.12, paths.shape)
    ties = random.normal(0, 0.15, shape).cumsum(0) + random.normal(0, 0.1, shape)
    eta = 3 - ((paths[:, :, None] - paths[:, None]) ** 2).sum(-1) + ties + ties.mT
    counts = random.poisson(np.exp(eta)) * (1 - np.eye(12))
    counts[7:, 1] = counts[7:, :, 1] = 0
    return ls.fit(ls.Network.from_counts(counts, directed=True))


def answers(fit):
    movers, facts = fit.movers(), fit.summary().facts
    numbers = {
        "positions": fit.positions[-1],
        "position_cov": fit.position_cov[-1, :3],
        "rates": fit.rates()[-1, :3],
        "coefficients": fit.coefficients[["estimate", "std_error"]],
        "presence": fit.presence().probability[-12:],
        "distances": movers.distance[movers.moved],
        "next_positions": fit.forecast().positions[0],
        "variances": fit.variances,
        "log_likelihood": fit.log_likelihood,
    }
    text = {
        "terms": [*fit.coefficients.index, *fit.variances.index],
        "facts": [facts[x] for x in ("walk", "jumps", "converged", "iterations")],
        "when": movers.when[movers.moved].tolist(),
    }
    return {"text": text, "numbers": {k: np.ravel(x).tolist() for k, x in numbers.items()}}


if __name__ == "__main__":
    fit = fitted()
    fit.save(Path(__file__).with_name("format3.lsrem"))
    text = json.dumps(answers(fit), indent=1, allow_nan=False)
    Path(__file__).with_name("format3.json").write_text(text + "\n", "utf-8")

"""Whether the movement that the default model reports is real.

    python -m benchmarks.movement [drift] [shuffled] [transfers] [absence] [football] [cost]

Every fit is `ls.fit(network)`, but for the football seasons, which have `dim="auto"`.
"""

from argparse import Namespace
from collections.abc import Iterator

import numpy as np

import lsrem_jax as ls
from benchmarks import harness, samples, scenario
from benchmarks.groups import adjusted_rand
from benchmarks.harness import Table

#: The default model without drift, presence, jumps and excursions.
REDUCED = {"effects": "sender + receiver + activity + dyad + interval", "walk": "spherical"}


def drift(table: Table, options: Namespace) -> None:
    """Nobody moves, and only ties drift."""
    for name, model in (("default", {}), ("reduced", REDUCED)):
        rows = []
        for seed in _seeds(options):
            places, counts = scenario.drifting_ties(seed, *[10, 10] * options.quick)
            fit = ls.fit(ls.Network.from_counts(counts, True), **model)
            gap, motion = scenario.disparity(places, fit.positions), scenario.motion(fit.positions)
            rows.append([gap, motion, fit.movers()["moved"].sum()])
        gaps, motions, movers = np.transpose(rows)
        scores = {"median_disparity": np.median(gaps), "worst_disparity": gaps.max()}
        table.add(model=name, **scores, worst_motion=motions.max(), movers=movers.sum())


def shuffled(table: Table, options: Namespace) -> None:
    """Real logs with their intervals in a random order, in which no move can last."""
    for name, network in _logs(table, options):
        orders = (
            np.random.default_rng(seed).permutation(network.counts) for seed in _seeds(options)
        )
        fits = (ls.fit(ls.Network.from_counts(counts, network.directed)) for counts in orders)
        movers = [fit.movers()["moved"].sum() for fit in fits]
        table.add(
            data=name, fits=len(movers), with_movers=np.count_nonzero(movers), movers=sum(movers)
        )


def transfers(table: Table, options: Namespace) -> None:
    """Six workers exchange their ties halfway through the log. `way` is the median of their fitted
    moves, each as a fraction of the distance between the two departments.
    """
    table.credits["workplace"], network = ls.datasets.credit("workplace"), samples.working_days()
    departments, rows = samples.departments(network.nodes), []
    for seed in _seeds(options):
        counts, chosen = scenario.traded(network.counts, departments, seed)
        fit = ls.fit(ls.Network.from_counts(counts))
        movers, paths = fit.movers(), fit.positions
        centres = np.array(
            [np.median(paths[:, departments == departments[k]], (0, 1)) for k in chosen]
        )
        ways = np.roll(centres, 3, 0) - centres
        drawn = ((paths[-1] - paths[0])[chosen] * ways).sum(1) / (ways**2).sum(1)
        found = movers["moved"].iloc[chosen].sum()
        dated = (movers["when"].iloc[chosen] == len(counts) // 2).sum()
        rows.append([found, dated, movers["moved"].sum() - found, np.median(drawn)])
    found, dated, others, way = np.transpose(rows)
    counted = {"planted": 6 * len(rows), "found": found.sum(), "dated": dated.sum()}
    table.add(**counted, others=others.sum(), least_way=way.min(), way=np.median(way))


def absence(table: Table, options: Namespace) -> None:
    """Nodes' distance from the centre in intervals without events, over that in the others."""
    for name, network in _logs(table, options):
        fits = {"default": ls.fit(network), "reduced": ls.fit(network, **REDUCED)}
        table.add(
            data=name, **{k: scenario.outward(x.positions, network.counts) for k, x in fits.items()}
        )


def football(table: Table, options: Namespace) -> None:
    """Thirteen seasons of the 120 busiest teams. A team `changed` if its last conference is
    not its first, and `left` if under half of the smaller of the two went with it.
    """
    table.credits["football"] = ls.datasets.credit("football")
    for first in (2006,) if options.quick else (2006, 2000, 2010):
        network, conference = samples.football(first, 20 if options.quick else 120)
        fit = ls.fit(network, 2 if options.quick else "auto")
        moved, groups = fit.movers()["moved"].to_numpy(), fit.groups()["group"].to_numpy()
        before, after = (np.equal.outer(x, x) for x in conference[[0, -1]])
        left = (before & after).sum(1) < np.minimum(before.sum(1), after.sum(1)) / 2
        changed, seasons = conference[0] != conference[-1], groups.reshape(conference.shape)
        table.add(
            seasons=f"{first} to {first + 12}",
            dim=fit.positions.shape[2],
            rand=np.mean([*map(adjusted_rand, seasons, conference)]),
            changed=changed.sum(),
            changed_found=moved[changed].sum(),
            others_flagged=moved[~changed].sum(),
            left=left.sum(),
            left_found=moved[left].sum(),
        )


def cost(table: Table, options: Namespace) -> None:
    """Seconds of the default model over those of the reduced one: the first fit, and one more."""
    for name, network in _logs(table, options):
        times = [harness.in_fresh_process(_two_fits, network, model) for model in ({}, REDUCED)]
        first, again = np.divide(*times)
        table.add(data=name, seconds=times[0][0], first=first, compiled=again)


def _two_fits(network: ls.Network, model: dict) -> list[float]:
    return [harness.timed(ls.fit, network, **model)[0] for _ in range(2)]


def _logs(table: Table, options: Namespace) -> Iterator[tuple[str, ls.Network]]:
    logs = {"workplace": samples.working_days(), "email": samples.real("email", "14D")}
    for name, network in logs.items():
        table.credits[name] = ls.datasets.credit(name)
        yield name, samples.busiest(network, 10) if options.quick else network


def _seeds(options: Namespace) -> range:
    """The method was tuned on seeds below 100."""
    return range(100, 100 + (1 if options.quick else options.seeds))


PARTS = {part.__name__: part for part in (drift, shuffled, transfers, absence, football, cost)}

if __name__ == "__main__":
    harness.use_local_data()
    parser = harness.command_line(__doc__, PARTS)
    parser.add_argument("--seeds", type=harness.positive, default=10, help="how many")
    harness.run("movement", PARTS, parser)

"""The README's table: one race of each kind of work, with default options."""

from experiments.measure import on_each_core, print_table
from experiments.races import fits, grids, large, real, small
from experiments.races.models import MODELS
from experiments.races.record import Race, print_races, summary
from experiments.races.small_problems import SMALL

CASADI = "CasADi's faster solver"
GRIDS = "a quintic", "a rational", "a circle", "an envelope"
DENSE = [(family, n) for family in ("dense", "classifier") for n in (100, 300)]
WORK = {
    "batches of real models": (real.race, MODELS, [CASADI, "SciPy"]),
    "1024 starts on small problems": (small.race, SMALL, ["SciPy", "NLopt"]),
    "batches of bounded fits": (fits.race, fits.FITS, [fits.PEER, fits.PLAIN]),
    "the same, with errors": (fits.errors_race, fits.FITS, [fits.CURVE_FIT, fits.BARE]),
    "limits on 50,001 points": (grids.grid_duel, GRIDS, [grids.EXCHANGING]),
    "dense, n = m = 100 and 300": (large.dense_race, DENSE, ["SciPy"]),
}


def _with_faster_casadi(race):
    faster = min(real.QUIET, key=race.medians().get)
    return race._replace(seconds=race.seconds | {CASADI: race.seconds[faster]})


def readme():
    return table(WORK)


def table(kinds):
    jobs = [(race, case) for race, cases, _ in kinds.values() for case in cases]
    results, rows = iter(on_each_core(jobs)), []
    for work, (_, cases, peers) in kinds.items():
        races: list[Race] = [next(results) for _ in cases]
        print_races(f"{work}: milliseconds for each right answer", cases, races)
        if races[0].notes:
            notes = [(case, *r.notes.values()) for case, r in zip(cases, races, strict=True)]
            print_table("Beside that", ["problem", *races[0].notes], notes)
        races = list(map(_with_faster_casadi, races)) if CASADI in peers else races
        rows += [summary(work, races, peer) for peer in peers]
    return rows

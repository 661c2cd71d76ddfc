"""Writes the synthetic data of the bundled scenario `regression`.

python examples/regression_data.py FOLDER
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np

SEED = 2024
COLUMNS = ("cold", "occupancy", "sun", "wind")
CEILINGS = (35, 100, 14, 25)


class Site(NamedTuple):
    days: int
    means: tuple[float, ...]  # one per column, as are the spreads and the effects
    spreads: tuple[float, ...]
    effects: tuple[float, ...]
    base: float


SITES = {
    "mountain": Site(120, (17, 45, 4, 4), (6, 15, 2.5, 2), (2.1, 0.20, -0.9, 0.4), 14),
    "coast": Site(80, (8, 60, 5, 9), (3, 15, 3, 3.5), (1.6, 0.24, -0.6, 0.8), 12),
    "city": Site(60, (10, 80, 4, 2), (5, 10, 2, 1), (1.1, 0.33, -0.4, 0.0), 11),
    "plain": Site(25, (4, 55, 10, 4), (2.5, 20, 2, 1.5), (1.5, 0.25, 0.3, 0.2), 10),
}


def write(folder: Path) -> None:
    # Unlike default_rng, RandomState promises the same numbers in every release of numpy.
    random = np.random.RandomState(SEED)
    folder.mkdir(parents=True, exist_ok=True)
    for name, site in SITES.items():
        drawn = random.normal(site.means, site.spreads, (site.days, len(COLUMNS)))
        features = drawn.clip(0, CEILINGS).round(1)
        energy = site.base + features @ site.effects + random.normal(0, 2, site.days)
        np.savetxt(
            folder / f"regression-{name}.csv",
            np.column_stack([features, energy]),
            fmt="%.1f",
            delimiter=",",
            header=",".join([*COLUMNS, "energy"]),
            comments="",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Write the data of the scenario 'regression'.")
    parser.add_argument("folder", type=Path)
    write(parser.parse_args().folder)

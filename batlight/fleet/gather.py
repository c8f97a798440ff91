"""One table from what each battery of a finished run has."""

from collections.abc import Iterable, Iterator

import pandas as pd

from batlight.fleet.follower import CURVES
from batlight.fleet.job import FleetFolder
from batlight.fleet.ledger import Ledger, read_part


def cells_of(output: FleetFolder, names: Iterable[str]) -> Iterator[pd.DataFrame]:
    for name in names:
        if cells := Ledger.read(output.state(name)).cells:
            yield pd.DataFrame({"battery": name} | cells)


def curves_of(output: FleetFolder, names: Iterable[str]) -> Iterator[pd.DataFrame]:
    for name in names:
        files = {p.name: p for p, _ in output.state(name).children() if p.name.endswith(CURVES)}
        for file in sorted(files):
            curves = read_part(files[file])
            yield pd.concat([pd.Series(name, curves.index, name="battery"), curves], axis=1)

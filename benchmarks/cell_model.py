"""Score the voltage that `lg-hg2-bms` predicts from the currents of the LG test days, row by row.

    python benchmarks/cell_model.py

It needs `lg_hg2_days`. Exits with 1 if the target is missed.
"""

import pandas as pd
from data_sets import locate, run

import batlight
from batlight.io import VOLTAGE

TARGET_MV, FROM_CELSIUS = 20.0, 10
Z_90_PERCENT = 1.645


def main() -> int:
    folder = locate("lg_hg2_days")["lg_hg2_days"]
    cell, missed = batlight.load("lg-hg2-bms").cell, False
    for celsius in (-20, -10, 0, 10, 25, 40):
        log = pd.read_parquet(folder / f"test_{celsius}degC.parquet".replace("-", "n"))
        predicted = cell.simulate(log.drop(columns=VOLTAGE))
        errors = (predicted[VOLTAGE] - log[VOLTAGE]).abs()
        inside = errors < Z_90_PERCENT * predicted["voltage_error_volt"]
        mae_mv = 1000 * errors.mean()
        print(f"{celsius:3} degC   MAE {mae_mv:4.1f} mV   within the error {inside.mean():.0%}")
        missed |= celsius >= FROM_CELSIUS and mae_mv > TARGET_MV
    return int(missed)


if __name__ == "__main__":
    run(main)

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from batlight.io import ReadOptions, read_file
from tests.cycler_files import cycling


@pytest.fixture(scope="session")
def truth():
    return cycling()


@pytest.fixture
def reading():
    """Reads a table, text or bytes from a file whose name tells nothing."""

    def run(content, **options):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False)
        Path("file").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_file("file", ReadOptions(**options))

    return run


@pytest.fixture
def reads_truth(reading, truth):
    """Asserts that the content gives the made-up cell, and returns the notes as one text."""

    def run(content, expected=truth, **options):
        result = reading(content, **options)
        table = result.table
        times = [own.test_time_second - own.test_time_second.iloc[0] for own in (table, expected)]
        np.testing.assert_allclose(*times, atol=0.01)
        for name in ("voltage_volt", "current_ampere"):
            np.testing.assert_allclose(table[name], expected[name], atol=1e-6)
        return " ".join(result.notes)

    return run

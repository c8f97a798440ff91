"""Neware's BTS."""

import shutil
import tempfile
import zipfile
from pathlib import Path

import pandas as pd

from batlight.errors import BatlightError
from batlight.io import Reader


class Neware(Reader):
    """Neware's text and Excel exports, in English or Chinese. "Time" is the time in the step."""

    marks = r"^(?=.*data.?point)(?=.*step.?type)|(^|,)record (id|index|number),|(^|,)电压\("
    names = {
        "time": "total time, cumulative time, test time, 总时间, 测试时间",
        "step_time": "time, relative time, 时间, 相对时间",
        "date": "date, real time, absolute time, 绝对时间",
        "voltage": "voltage, vol, 电压",
        "current": "current, cur, 电流",
        "temperature": "temperature, t1, 温度",
        "cycle": "cycle index, cycle id, cycle, 循环号, 循环",
        "step": "step index, step id, step, 工步号",
        "state": "step type, status, state, 工步类型, 状态",
    }


class NewareBinary(Reader):
    """Neware's .nda and .ndax files, with the cycler's cycle numbers. It needs fastnda."""

    names = {"date": "unix time", "temperature": "aux temperature, aux1 temperature"}

    def claims(self, path: Path, head: bytes) -> bool:
        if not head.startswith(b"PK"):
            return head.startswith(b"NEWARE") and b"\0" in head
        try:
            with zipfile.ZipFile(path) as archive:
                return "data.ndc" in archive.namelist()
        except zipfile.BadZipFile:
            return False

    def load(self, path: Path) -> pd.DataFrame:
        try:
            import fastnda
        except ImportError:
            raise BatlightError(
                "Neware's binary files need fastnda. Install it: pip install fastnda"
            ) from None
        with tempfile.TemporaryDirectory() as folder:
            # fastnda chooses the format by the suffix.
            copy = Path(folder, "test.ndax" if zipfile.is_zipfile(path) else "test.nda")
            shutil.copyfile(path, copy)
            try:
                return fastnda.read(copy, cycle_mode="raw").to_pandas()
            except Exception as error:  # it reports a damaged file with many exception types
                raise BatlightError(
                    f"fastnda cannot read it ({error!r:.100}). Export it as text."
                ) from error

"""Arbin's MITS Pro."""

import logging
from pathlib import Path
from typing import ClassVar

import pandas as pd

from batlight.errors import BatlightError
from batlight.io import Reader

_EXPORT = "Or export it from MITS Pro as CSV or Excel."


class Arbin(Reader):
    """Arbin's CSV and Excel exports. Older ones name no units."""

    marks: ClassVar[str | None] = (
        r"^(?=.*data[ _]point|.*date[ _]time[,(])(?=.*test[ _]time).*cycle[ _]index"
    )
    units = {"time": "s", "step_time": "s", "voltage": "V", "current": "A"}


class ArbinBinary(Arbin):
    """Arbin's .res files, which are Access databases. It needs the extra `arbin`."""

    marks = None

    def claims(self, path: Path, head: bytes) -> bool:
        return head[4:19] in (b"Standard Jet DB", b"Standard ACE DB")

    def load(self, path: Path) -> pd.DataFrame:
        try:
            from access_parser import AccessParser
        except ImportError:
            raise BatlightError(
                f"Arbin's .res files need access-parser: pip install access-parser. {_EXPORT}"
            ) from None
        logging.getLogger("access_parser").addHandler(logging.NullHandler())
        try:
            database = AccessParser(str(path))
            if "Channel_Normal_Table" not in database.catalog:
                raise BatlightError(
                    "It is an Access database, but not an Arbin .res file. Export its table as CSV."
                )
            table = pd.DataFrame(database.parse_table("Channel_Normal_Table"))
            table = table.sort_values(["Test_ID", "Data_Point"], ignore_index=True)
            has_auxiliary = "Auxiliary_Table" in database.catalog
            auxiliary = database.parse_table("Auxiliary_Table") if has_auxiliary else None
        except BatlightError:
            raise
        except Exception as error:  # it reports a damaged file with many exception types
            raise BatlightError(
                f"This Arbin .res file is empty or damaged ({error!r:.100}). "
                f"Copy it again. {_EXPORT}"
            ) from error
        if table["Test_ID"].nunique() > 1:
            table["Cell"] = table["Test_ID"].map("test {}".format)
        if auxiliary and any(map(len, auxiliary.values())):
            table.attrs["notes"] = [
                "Its auxiliary channels were not read. For a temperature, export it as CSV."
            ]
        return table

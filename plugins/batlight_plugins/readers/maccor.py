"""Maccor's MIMS."""

from batlight.io import Reader


class Maccor(Reader):
    """Text exports. The current may be unsigned, and a time without a unit may be in minutes."""

    marks = r"^rec#?,cyc(#|le).*dpt time|^tester,maccor"
    names = {
        "time": "test time, test ()",
        "step_time": "step time, step ()",
        "date": "dpt time",
        "cycle": "cyc, cycle c, cycle",
        "state": "state, md",
    }

"""`batlight fit`, `demo`, `validate`, `test` and `predict`."""

from batlight.api import fit_settings
from batlight.config.settings import from_flags
from batlight.training.fitting import evaluate

_AFTER_DEMO = """
These cells are simulated, so the errors say nothing of real ones.
Open the report in a browser: {report}

Try next:
  batlight examples       writes simulated files, and lists commands to try on them
  batlight inspect FILE   shows how one of your own files is read
  batlight models         lists the models that come trained"""


def run(command: str, arguments: list[str]) -> None:
    if command == "fit":
        fit_settings(from_flags(arguments))
    elif command == "demo":
        folder = fit_settings(from_flags(["--config=charge_demo", *arguments]))
        print(_AFTER_DEMO.format(report=folder.report))
    else:
        evaluate(from_flags(arguments), command)

"""`batlight fit`, `demo`, `validate`, `test` and `predict`."""

import contextlib
import io
import shlex
from pathlib import Path

from batlight import registry
from batlight.api import fit_settings
from batlight.cli import estimate
from batlight.config.settings import from_flags
from batlight.training.fitting import evaluate

_AFTER_DEMO = """
The cells and the pack are simulated, so the errors say nothing of real ones.
Open these pages in a browser:
  The trained model and its baselines: {report}
  The pack and its failing cells:      {pack}

Try next:
  batlight examples       writes simulated files, and lists commands to try on them
  batlight inspect FILE   shows how one of your own files is read
  batlight models         lists the models that come trained"""


def run(command: str, arguments: list[str]) -> None:
    if command == "fit":
        fit_settings(from_flags(arguments))
    elif command == "demo":
        folder = fit_settings(from_flags(["--config=charge_demo", *arguments]))
        print(_AFTER_DEMO.format(report=folder.report, pack=_show_pack(folder.path / "pack")))
    else:
        evaluate(from_flags(arguments), command)


def _show_pack(folder: Path) -> Path:
    """Run the last command of the example `pack`. Gives its page, which also has its warnings."""
    folder.mkdir(exist_ok=True)
    line = registry.find("examples", "pack").load()(folder)[-1]
    print(f"\nA simulated pack with planted faults, and no training. In {folder}:\n{line}")
    _, command, *flags = shlex.split(line)
    with contextlib.chdir(folder), contextlib.redirect_stderr(io.StringIO()):
        estimate.run(command, [*flags, "--force"])
    return folder / flags[flags.index("--report") + 1]

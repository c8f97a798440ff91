import os
import subprocess
import sys
import zipfile

from batlight.runs.recipes import packaged_recipes
from tests.helpers import REPOSITORY, run_python


def test_the_wheel_works_away_from_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=REPOSITORY, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    site = tmp_path / "site"
    zipfile.ZipFile(wheel).extractall(site)
    packages = {path.name for path in site.iterdir() if path.suffix != ".dist-info"}
    assert packages == {"batlight", "batlight_plugins"}
    assert {path.stem for path in site.glob("batlight/recipes/*.yaml")} == set(packaged_recipes())

    output = run_python(
        "from batlight.cli.main import main; from batlight.runs.recipes import PACKAGED; "
        "import batlight_plugins; print(PACKAGED, batlight_plugins.__file__); "
        "raise SystemExit(main(['check', 'recipes/sambamixer_xs.yaml']))",
        env=os.environ | {"PYTHONPATH": str(site)},
    )
    assert output.count(str(site)) == 2
    assert "recipes/sambamixer_xs.yaml: ok" in output

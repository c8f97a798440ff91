"""Read the list of a data set's files on GitHub."""

from pathlib import Path
from urllib.parse import quote

from batlight.io import RemoteFile


def github_files(module_file: str) -> list[RemoteFile]:
    """Read the `.sha256` file beside a module.

    It has the format of `sha256sum`. A line `# REPOSITORY/COMMIT` holds for the files below it.
    """
    files, base = [], ""
    for line in Path(module_file).with_suffix(".sha256").read_text("utf-8").splitlines():
        first, rest = line.split(maxsplit=1)
        if first == "#":
            base = f"https://raw.githubusercontent.com/{rest}"
        else:
            files.append(RemoteFile(rest, f"{base}/{quote(rest)}", first))
    return files

"""`batlight plugins`."""

import argparse
import json
from dataclasses import asdict

from batlight import registry


def run(command: str, arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="batlight plugins", description="List the installed plugins without importing them."
    )
    parser.add_argument("--json", action="store_true", help="print a JSON list")
    as_json = parser.parse_args(arguments).json
    found = [plugin for kind in registry.KIND_BY_KEY.values() for plugin in registry.plugins(kind)]
    if as_json:
        print(json.dumps([asdict(plugin) for plugin in found], indent=2))
    else:
        width = max((len(plugin.name) for plugin in found), default=0)
        for plugin in found:
            print(
                f"{plugin.kind:<13}{plugin.name:<{width}}  {plugin.distribution} {plugin.version}"
            )

    for plugin in found:
        registry.find(plugin.kind, plugin.name)  # fails if two distributions claim the name

"""Spare the tests work that no test can observe. A command in its own process does all of it."""

import functools
import os
from contextvars import copy_context

from lightning.fabric.utilities import registry
from lightning.pytorch.cli import LightningArgumentParser

PARSED = {}


def take_shortcuts(patch):
    _remember_parsed_options(patch)
    patch.setattr(os, "fsync", lambda descriptor: None)  # it matters only if the power fails
    # Each Trainer searches all installed packages for callbacks.
    patch.setattr(registry, "entry_points", functools.cache(registry.entry_points))


def _remember_parsed_options(patch):
    parse = LightningArgumentParser.parse_object

    def parse_once(parser, *arguments, **options):
        # The modes of jsonargparse, such as a lenient check, are context variables.
        modes = frozenset((k, v) for k, v in copy_context().items() if isinstance(v, bool | str))
        if (key := (parser, modes, repr((arguments, options)))) not in PARSED:
            PARSED[key] = parse(parser, *arguments, **options)
        return PARSED[key].clone()

    patch.setattr(LightningArgumentParser, "parse_object", parse_once)

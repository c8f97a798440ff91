"""Spare the tests from parsing the same options hundreds of times."""

from contextvars import copy_context

from lightning.pytorch.cli import LightningArgumentParser

PARSED = {}


def remember_parsed_options(patch):
    """The options of a plugin are parsed once. Commands in their own process remember nothing."""
    parse = LightningArgumentParser.parse_object

    def parse_once(parser, *arguments, **options):
        # The modes of jsonargparse, such as a lenient check, are context variables.
        modes = frozenset((k, v) for k, v in copy_context().items() if isinstance(v, bool | str))
        if (key := (parser, modes, repr((arguments, options)))) not in PARSED:
            PARSED[key] = parse(parser, *arguments, **options)
        return PARSED[key].clone()

    patch.setattr(LightningArgumentParser, "parse_object", parse_once)

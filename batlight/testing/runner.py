"""Choose the checks for a component, and run them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from batlight.data import DataModule
from batlight.errors import BatlightError
from batlight.nn import Embedding, Encoder, Fusion, Head, Spatial
from batlight.testing import plugin_checks, slot_checks
from batlight.testing.harness import Harness, data_for

Component = Callable[..., Any]  # a class, or a `functools.partial` of one with its options

_SLOTS = (Embedding, Spatial, Encoder, Head, Fusion)


@dataclass(frozen=True)
class Check:
    name: str
    _run: Callable[[], None]

    def __call__(self) -> None:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            self._run()


def checks_for(component: Component) -> list[Check]:
    """Each has a `name`, and raises if the component fails it when it is called.

    A slot is tried on the example data of the built-in tasks, and of the tasks in its package,
    except where its constructor raises a `BatlightError`. A sampler needs the option `spec`.
    """
    cls = component.func if isinstance(component, partial) else component
    bases = (*_SLOTS, *plugin_checks.CHECKS)
    if not (isinstance(cls, type) and issubclass(cls, bases)):
        raise BatlightError(
            f"{component!r} is no class of a slot or of another plugin that has checks."
        )
    base = next(base for base in bases if issubclass(cls, base))
    if base in _SLOTS:
        checks = _slot_checks(base.__name__.lower(), component, cls)
    else:
        checks = {check.__name__: partial(check, component) for check in plugin_checks.CHECKS[base]}
    return [Check(f"{cls.__name__}-{name}", run) for name, run in checks.items()]


def _slot_checks(key: str, component: Component, cls: type) -> dict[str, Any]:
    """The data of special tasks is tried only if the slot refuses all the general data."""

    def run(check: Callable[[Harness], None], data: DataModule) -> None:
        harness = Harness.build(key, component, data)
        harness.prepare()
        check(harness)

    checks, refusals = dict[str, Any](), []
    for general in (True, False):
        for kind, data in data_for(cls, general).items():
            if bool(data.spec.pack) != (key == "spatial"):
                continue
            try:
                with torch.random.fork_rng(devices=[]):
                    chosen = slot_checks.applicable(Harness.build(key, component, data))
                checks |= {f"{kind}-{c.__name__}": partial(run, c, data) for c in chosen}
            except BatlightError as error:
                refusals.append(f"{kind}: {error}")
        if checks:
            return checks
    return {"builds": partial(slot_checks.expect, False, f"it refuses all data: {refusals}")}


def check_component(component: Component, **options: Any) -> list[str]:
    """Run all checks, and give their names; or raise one AssertionError with every failure."""
    checks, failures = checks_for(partial(component, **options)), []
    for check in checks:
        try:
            check()
        except Exception as error:
            cause = str(error) if isinstance(error, AssertionError) else repr(error)
            failures.append(f"{check.name}: {cause}")
    slot_checks.expect(not failures, "\n".join(failures))
    return [check.name for check in checks]


def parametrize_with_checks(components: Iterable[Component]) -> Any:
    """A decorator for `def test_conformance(check): check()`, which makes each check a test."""
    import pytest

    checks = [check for component in components for check in checks_for(component)]
    return pytest.mark.parametrize("check", checks, ids=[check.name for check in checks])

import gc
from collections import Counter


def pytest_configure(config):
    """The controller of xdist runs no test, so the workers need not wait until it has torch."""
    if hasattr(config, "workerinput") or not config.getoption("numprocesses", None):
        gc.disable()
        config.pluginmanager.import_plugin("tests.common_fixtures")
        config.pluginmanager.import_plugin("tests.reading_fixtures")


def pytest_collection_modifyitems(items):
    """The slow files run first, so that the workers of xdist finish together."""
    tests = Counter(item.path for item in items)
    slow = Counter(item.path for item in items if item.get_closest_marker("slow"))
    items.sort(key=lambda item: (-slow[item.path] / tests[item.path], item.path))


def pytest_collection_finish():
    """Or every full collection would walk all of torch, and the suite be a good deal slower."""
    gc.freeze()
    gc.set_threshold(50_000)
    gc.enable()

import shutil

import pytest

from tests.fleet_files import (
    FLAGS,
    assert_same,
)


@pytest.fixture
def fleet(cli):
    def run(*flags, status=0):
        result = cli("fleet", *FLAGS, "--workers=1", *flags)
        assert result.status == status, result.err
        return result

    return run


@pytest.fixture
def equals_a_new_run(fleet):
    def check(*flags):
        shutil.rmtree("new", ignore_errors=True)
        fleet("-o", "new", *flags)
        assert_same("out", "new")

    return check

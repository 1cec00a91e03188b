import os
import shutil
import subprocess
import sys

from hubsec.optimize import compiling

LOOP = """
from hubsec.optimize.compiling import compiled
from hubsec.parts import (
    helper,
)

@compiled()
def scaled(given):
    return helper.scale(given.value)
"""
HELPER = """
from numba import njit
from hubsec.parts.constants import FACTOR

@njit
def scale(value):
    return FACTOR * value
"""
CONSTANTS = """
from collections import namedtuple
FACTOR, Given = {factor}, namedtuple("{name}", "value")
{name} = Given
"""
RUN = """
from hubsec.loop import scaled
from hubsec.parts.constants import Given
print(scaled(Given(10)), sum(scaled.stats.cache_hits.values()))
"""


def test_machine_code_is_reused_until_anything_that_it_was_made_from_changes(tmp_path):
    """As in an upgrade that leaves the loop's own file as it was."""
    package = tmp_path / "hubsec"
    for folder in (package, package / "optimize", package / "parts"):
        folder.mkdir()
        (folder / "__init__.py").touch()
    shutil.copy(compiling.__file__, package / "optimize")
    (package / "loop.py").write_text(LOOP)
    (package / "parts/helper.py").write_text(HELPER)

    def result_and_reuses(factor, name):
        (package / "parts/constants.py").write_text(CONSTANTS.format(factor=factor, name=name))
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", RUN]
        return subprocess.check_output(command, cwd=tmp_path, env=variables, text=True).split()

    assert result_and_reuses(2, "Old") == ["20", "0"]
    (package / "unrelated.py").write_text("FACTOR = 5")
    assert result_and_reuses(2, "Old") == ["20", "1"]
    assert result_and_reuses(3, "Old") == ["30", "0"]
    assert result_and_reuses(3, "New") == ["30", "0"]  # numba's index names the old class

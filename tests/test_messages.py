"""A summary keeps its warnings, whatever becomes of the log."""

import logging

import pytest
from cases import simulate

COARSE = {
    "material": {"preset": "Fe"},
    "magnetoelastic": False,
    "mesh": {"box": [1e-7] * 3, "size": 2.5e-8},
    "initial": "random",
    "study": {"kind": "dynamics", "duration": 1e-14, "every": 1e-14},
    "output": {"pictures": False},
}


@pytest.mark.parametrize("is_silenced", [False, True])
def test_the_summary_has_the_warnings_of_set_up_and_run(is_silenced, tmp_path, caplog):
    logging.disable(logging.CRITICAL if is_silenced else logging.NOTSET)
    try:
        summary = simulate(COARSE).run(tmp_path)
    finally:
        logging.disable(logging.NOTSET)
    for words in ("exchange lengths wide", "m turns by"):
        assert sum(words in warning for warning in summary["warnings"]) == 1
        assert (words in caplog.text) != is_silenced

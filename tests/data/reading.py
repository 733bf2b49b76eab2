"""Reading a text or one of tests/cases as a model would, and following a message's advice."""

import re
import shlex
from pathlib import Path

import pytest

import pis
from pis.cli.composition import parse
from pis.data.settings import DataSettings
from pis.data.table import read_table
from tests.helpers import CASES


def read(source, expected=("y1",), inputs_of_model=None, **keys):
    path = Path("table")
    if "\n" in source:
        path.write_text(source, "utf-8")
    else:
        path = CASES / source
    return read_table(DataSettings(path=str(path), **keys), expected, inputs=inputs_of_model)


def refusal(source, *arguments, **keys):
    with pytest.raises(pis.PisError) as caught:
        read(source, *arguments, **keys)
    return str(caught.value)


def advice(message):
    """The keys that a message quotes, as the shell and the command line would read them."""
    quoted = re.findall(r'"data\.(?:\\.|[^"])*"', message)
    overrides = [parse(shlex.split(argument)[0]) for argument in quoted]
    return [{override.key_or_group.removeprefix("data."): override.value()} for override in overrides]

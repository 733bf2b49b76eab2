"""Random programs, compiled, equal their plain Python or are refused by line."""

import pytest

from tests.own.comparison import compare
from tests.own.programs import program

SEEDS = range(3)


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("programs")
    return {seed: compare(program(seed), folder / f"program_{seed}.py") for seed in SEEDS}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_a_program_equals_its_plain_python_or_is_refused(outcomes, seed):
    verdict, reason = outcomes[seed]
    assert verdict != "different", f"{reason}\n{program(seed).source}"


@pytest.mark.slow
def test_most_programs_from_the_subset_compile(outcomes):
    verdicts = [outcomes[seed][0] for seed in SEEDS if not program(seed).is_outside]
    assert verdicts.count("equal") > 2 * verdicts.count("refused")

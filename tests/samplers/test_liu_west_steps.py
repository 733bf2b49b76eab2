"""How `liu_west` is set up from its discount, and what it reports of its last particles."""

from unittest.mock import Mock

import numpy as np
import pytest

from pis.samplers.learning import carried, liu_west
from tests.stand_ins import Keys, context_of, dataset, estimate_of


@pytest.fixture
def proposal(monkeypatch):
    monkeypatch.setattr(carried, "vectorised", lambda *_: None)
    monkeypatch.setattr(liu_west, "collectors_for", lambda *_: [])
    for name in ("ordinary_filter", "likelihood_of", "move_start_to_scale"):
        monkeypatch.setattr(liu_west, name, Mock())
    sampler = liu_west.LiuWest(discount=0.625, priors={"a": ["normal", 0, 1]})
    return sampler.assemble(Keys({"a": 0.5}, variables=["x"]), dataset([0, 0, 0]), context_of())[0]


def test_the_discount_sets_how_far_parameters_shrink_towards_their_mean(proposal):
    proposal.rng = Mock(standard_normal=np.zeros)
    # Liu and West's factor is (3 * 0.625 - 1) / (2 * 0.625) = 0.7.
    np.testing.assert_allclose(proposal.perturbed(np.array([[4.0, 6]]), np.zeros(2)), [[4.3, 5.7]])


@pytest.mark.usefixtures("proposal")
def test_the_start_is_moved_to_the_datas_scale_by_a_small_filter():
    liu_west.move_start_to_scale.assert_called_once_with(liu_west.likelihood_of.return_value)
    assert liu_west.likelihood_of.call_args.args[-1].particles == 200


def test_the_last_row_gives_the_answer_and_every_row_the_learning_table(proposal, monkeypatch):
    monkeypatch.setattr(liu_west, "wall_warning_of_draws", lambda *_: Mock(kind="unbuilt"))
    for t in (1, 2, 3):
        proposal.record(t, np.array([[0.0, 0], [t - 1, t + 1]]), np.full(2, 0.5), None)
    estimate = estimate_of([0])
    proposal.finish(estimate)
    assert estimate.metrics == pytest.approx({"mean_a": 3})
    assert estimate.tables["learning"]["mean"] == pytest.approx([1, 2, 3])
    assert estimate.learnt.points.tolist() == [[2, 4]]
    assert "unbuilt" in estimate.warnings

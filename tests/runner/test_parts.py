import pytest

from pis.runner.parts import SharedParts


@pytest.mark.parametrize(("seconds_each", "batches"), [(1e-4, 2), (0.02, 10), (1.0, 100)])
def test_quick_tasks_travel_in_batches_and_keep_their_order(seconds_each, batches, tmp_path, monkeypatch):
    sent = []

    def here(function, calls, workers):
        sent.extend(calls)
        return (function(*call) for call in sent)

    monkeypatch.setattr("pis.runner.parts.on_this_machine", here)
    parts = SharedParts(2, None, tmp_path / "memory", False)
    parts.seconds_each[abs] = seconds_each
    assert list(parts.map(abs, [(-k,) for k in range(100)])) == list(range(100))
    assert len(sent) == batches

"""Counts every step that any filter takes in this process: rows for Kalman's, and rows times particles for the rest."""

from collections import Counter

from pis.reference import kalman
from pis.samplers.filters import loop
from pis.samplers.twisted import sampler as twisted


def counted_steps(monkeypatch):
    steps = Counter()

    def count(module, name, size):
        function = getattr(module, name)

        def counting(*arguments, **keys):
            steps[name] += size(*arguments, **keys)
            return function(*arguments, **keys)

        monkeypatch.setattr(module, name, counting)

    count(kalman, "_run", lambda model, y, *_, **__: len(y))
    count(kalman, "_increments_in_both_forms", lambda model, y: len(y))
    count(loop, "filter_rows", lambda proposal, data, policy, cloud, *_: len(data) * len(cloud.weights))
    count(
        twisted,
        "twisted_evidences",
        lambda step, family, guesses, plan, of: len(guesses) * len(of.data) * of.count,
    )
    return steps

name: mle
about: Maximum likelihood over the keys in model.priors, or of sinusoids, from several starts
_target_: pis.samplers.learning.mle.MaximumLikelihood
method: mle  # for sinusoids, as in periodogram
starts: 4  # the configured values, and the best of 100 draws from the priors
profile: []  # parameters whose profile likelihood gives their interval
likelihood: null  # as in learn

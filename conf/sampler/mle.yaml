name: mle
about: Maximum likelihood over the keys in model.priors, or of sinusoids, from several starts
_target_: pis.samplers.learning.mle.MaximumLikelihood
method: mle  # for sinusoids, as in periodogram
starts: 4  # the configured values and the best of 100 draws from the priors; more until the top is confirmed, unless this is 1
profile: []  # parameters whose profile likelihood gives their interval
iterations: null  # passes of iterated filtering from each start; null goes on until it gains nothing
step: null  # the parameters' walk over its first pass, in standard errors; null is 4
cooling: null  # the step's factor after every ten passes; null halves it when they gained nothing
likelihood: null  # as in learn

name: ffbs
about: Each state given all the data, by backward sampling
_target_: pis.samplers.filters.smoothers.Ffbs
moves: 4  # Metropolis moves of each path at each step

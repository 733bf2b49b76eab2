name: is_prior
about: Importance sampling from the prior
_target_: pis.samplers.static.importance.PriorSampler
qmc: false  # Sobol points in place of random ones; needs a Gaussian prior

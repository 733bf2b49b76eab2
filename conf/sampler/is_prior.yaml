name: is_prior
about: Importance sampling from the prior
_target_: pis.samplers.static.importance.PriorSampler

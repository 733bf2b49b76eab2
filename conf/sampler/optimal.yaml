defaults: [_filter, _self_]
name: optimal
about: Particle filter with the locally optimal proposal
_target_: pis.samplers.filters.optimal.Optimal

defaults: [_filter, _self_]
name: linearized
about: Particle filter that proposes from a linearised observation
_target_: pis.samplers.filters.guided.Guided
fit: taylor  # how the proposal is fitted: taylor, unscented or mode
degrees_of_freedom: null  # of a Student-t proposal; null: Gaussian
defensive: 0.1  # share of particles drawn from the dynamics instead, which bounds the weights and finds other modes; 0: the textbook proposal

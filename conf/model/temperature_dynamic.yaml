defaults: [_field, _self_]
name: temperature_dynamic
about: A temperature field that evolves in time, read by sensors that may fail
_target_: pis.models.temperature.model.DynamicTemperature
recommended: {sampler: is_gaussian, its_particles: 1000, particles: 200, replications: 20}
persistence: 0.9  # of the field's offset from its mean, from step to step; it starts at the mean, and each step adds 1 - persistence^2 times the prior's covariance
steps: 50  # simulated steps
priors:
  persistence: [uniform, -1, 1]  # for the samplers that learn
  p_working: [beta, 2, 1]

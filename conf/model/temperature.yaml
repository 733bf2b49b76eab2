defaults: [_field, _self_]
name: temperature
about: A temperature field read by sensors that may fail (Das and Vaswani)
_target_: pis.models.temperature.model.Temperature
recommended: {sampler: eis_mt, its_particles: 4000, particles: 100, replications: 100, likelihood: is_gaussian, second_opinion: indicators}
snapshots: 1  # simulated rows a replication
priors:
  p_working: [beta, 2, 1]  # for the samplers that learn, which need many snapshots
  gain: [lognormal, 0, 0.5]
  noise_sd: null

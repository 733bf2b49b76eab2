name: temperature
about: A temperature field read by sensors that may fail (Das and Vaswani)
_target_: pis.models.temperature.Temperature
recommended: {sampler: eis_mt, particles: 100, replications: 100, likelihood: is_gaussian}
sensors: 7  # number of sensors, K
mean: 25.0  # prior mean: a number, or one for each sensor
prior_sd: null  # of each basis coefficient; null: [3, 5, 2, 2, 1, 1, 1] for 7 sensors, else a smooth spectrum of rank at most 32
basis: dct  # dct (orthonormal DCT-II, constant column first), identity, or a matrix with one row a sensor
p_working: 0.8  # probability that a sensor works
gain: 0.9  # a working sensor reads gain * temperature + noise
noise_sd: 0.5  # of a working sensor
failure_var: null  # a failed sensor reads N(0, failure_var); null: 10 noise_sd^2
snapshots: 1  # simulated rows a replication
priors:
  p_working: [beta, 2, 1]  # for pmmh, which needs many snapshots
  gain: [lognormal, 0, 0.5]
  noise_sd: null

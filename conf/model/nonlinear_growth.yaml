name: nonlinear_growth
about: A nonlinear series seen through its square, with a bimodal posterior
_target_: pis.models.nonlinear_growth.NonlinearGrowth
recommended: {sampler: bootstrap, its_particles: 30000, particles: 1000, replications: 20}
Q: 10.0  # x_t = x / 2 + 25 x / (1 + x^2) + 8 cos(1.2 (t - 1)) + N(0, Q), with x = x_{t-1}
R: 1.0  # y_t = x_t^2 / 20 + N(0, R)
m0: 0.0  # x_0 ~ N(m0, P0)
P0: 5.0  # variance
steps: 100  # simulated steps
priors:
  Q: [flat_root]  # for the samplers that learn
  R: [flat_root]

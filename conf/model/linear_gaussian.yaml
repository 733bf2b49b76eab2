name: linear_gaussian
about: A linear Gaussian state-space model of any dimension
_target_: pis.models.linear_gaussian.LinearGaussian
recommended: {sampler: bootstrap, particles: 1000, replications: 100, likelihood: auxiliary}
A: 0.69  # x_t = A x_{t-1} + N(0, Q). A number is a multiple of the identity, a flat list a diagonal
Q: 1.2544  # covariance; may be singular
C: 0.89  # y_t = C x_t + N(0, R). A flat list is one row
R: 0.6084  # covariance; positive definite
m0: 0.0  # x_0 ~ N(m0, P0) is not observed
P0: 1.0  # covariance; may be singular
steps: 100  # simulated steps
names: null  # of the variables; null: x1, x2, ...
priors:
  A: [normal, 0, 1]  # for pmmh and liu_west; null: not learnt
  Q: [flat_root]
  C: null
  R: [flat_root]

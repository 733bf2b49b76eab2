name: linear_gaussian
about: A linear Gaussian state-space model of any dimension
_target_: pis.models.linear_gaussian.LinearGaussian
recommended: {sampler: bootstrap, its_particles: 4000, particles: 1000, replications: 100, likelihood: auxiliary}
A: 0.69  # x_t = A x_{t-1} + B u_t + N(0, Q). A number is a multiple of the identity, a flat list a diagonal. A, Q, C and R may each be a list of full matrices, one a step
Q: 1.2544  # covariance; may be singular
C: 0.89  # y_t = C x_t + D u_t + N(0, R). A flat list is one row
R: 0.6084  # covariance; singular only for kalman, ekf and ukf. data.errors replaces it
B: null  # a row for each variable and a column for each of data.inputs; simulated inputs are standard normal
D: null  # a row for each observed column, likewise
drift: null  # in place of A and Q, dx = (drift x + B u) dt + N(0, diffusion dt) over the file's real gaps
diffusion: null  # covariance for each unit of time
follow_times: false  # stretch a constant-velocity A, and Q, to the file's real gaps
angles: null  # periods of the variables and columns that are angles, such as {x1: 360, y1: 360}
m0: 0.0  # x_0 ~ N(m0, P0) is not observed
P0: 1.0  # covariance; may be singular
steps: 100  # simulated steps
names: null  # of the variables; null: x1, x2, ...
priors:
  A: [normal, 0, 1]  # for the samplers that learn; null: not learnt
  Q: [flat_root]
  C: null
  R: [flat_root]
  diffusion: [flat_root]  # where it is given

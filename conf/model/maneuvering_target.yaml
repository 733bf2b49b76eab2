name: maneuvering_target
about: A switching linear Gaussian model; by default a target with three manoeuvres
_target_: pis.models.switching.Switching
recommended: {sampler: rbpf_lookahead, particles: 500, replications: 20, likelihood: rbpf_lookahead}
names: [x, vx, y, vy]  # of the continuous variables; their number is the state's size
A: [[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, 1, 1], [0, 0, 0, 1]]  # x_t = A x_{t-1} + B + N(0, Q). A, Q, C and R are each one matrix, or a list of full matrices, one a mode
B: [[0, 0, 0, 0], [-1.225, -0.35, 1.225, 0.35], [1.225, 0.35, -1.225, -0.35]]  # each mode's input; the rows set the number of modes
Q: 0.04  # covariance; may be singular
C: 1.0  # y_t = C x_t + N(0, R)
R: [36, 9, 36, 9]  # covariance; a flat list is a diagonal
observed: null  # the rows of C and R to keep, by name or position: [x,y] for positions only; null: all
transitions: 0.9  # probability of keeping the mode, or the whole matrix with one row for each current mode
initial_modes: null  # probabilities of the mode at step 0; null: equal
m0: 0.0  # x_0 ~ N(m0, P0)
P0: 0.1  # covariance
follow_times: true  # if A is a constant-velocity step, stretch it, B, Q and the transitions to the file's real gaps
steps: 100  # simulated steps
priors:
  Q: [flat_root]  # for the samplers that learn
  R: [flat_root]
  transitions: null

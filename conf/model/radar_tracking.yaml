defaults: [linear_gaussian, _self_]
name: radar_tracking
about: A target of nearly constant velocity seen by two radars
recommended: {sampler: optimal, its_particles: 10000, particles: 1000, replications: 50}
A: [[1, 0, 1, 0], [0, 1, 0, 1], [0, 0, 1, 0], [0, 0, 0, 1]]
Q: [[0.00075, 0, 0.0015, 0], [0, 0.00075, 0, 0.0015], [0.0015, 0, 0.003, 0], [0, 0.0015, 0, 0.003]]  # accelerations of variance 0.003; rank 2
C: [[1, 0, 0, 0], [0, 1, 0, 0], [1, 0, 0, 0], [0, 1, 0, 0]]
R: [[0.03, 0, 0, 0], [0, 0.03, 0, 0], [0, 0, 0.04, 0.008], [0, 0, 0.008, 0.004]]
m0: [0, 0, 1, 1]
P0: 0.0
steps: 50
names: [x, y, vx, vy]
follow_times: true
priors:
  A: null

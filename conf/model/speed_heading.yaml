name: speed_heading
about: A target whose speed and heading drift, seen by two radars
_target_: pis.models.speed_heading.SpeedHeading
recommended: {sampler: unscented, its_particles: 2000, particles: 500, replications: 20}
speed_sd: 0.04  # of the change in log-speed over one second or unit of time
heading_sd: 0.04  # of the change in heading, in radians
radars: 2  # each reads x and y
R: [[0.03, 0, 0, 0], [0, 0.03, 0, 0], [0, 0, 0.04, 0.008], [0, 0, 0.008, 0.004]]  # covariance of the readings
m0: [0, 0, 0.3466, 0.7854]  # x, y, log-speed and heading at the start
P0: 0.0  # their covariance
steps: 50  # simulated steps
priors:
  speed_sd: [half_normal, 0.2]  # for the samplers that learn
  heading_sd: [half_normal, 0.2]

_target_: population.Population
level: 2.0
persistence: 0.8
noise: 0.3
steps: 60
priors:
  persistence: [uniform, 0, 1]
  noise: [half_normal, 1]

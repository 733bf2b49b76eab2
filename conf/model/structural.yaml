name: structural
about: A drifting level seen in noise, with a slope and seasons if wanted
_target_: pis.models.structural.Structural
recommended: {sampler: kalman, particles: 1000, replications: 20, likelihood: kalman}
slope: false  # whether the level has a slope, itself a random walk
seasons: null  # rows in a period, such as 12 for monthly data; null: none
level_var: 1.0  # variance of the level's step
slope_var: 0.01  # of the slope's step
season_var: 0.1  # of the sum of one period's effects
noise_var: 1.0  # of an observation. data.errors replaces it
m0: null  # prior mean of the level; null: a file's first value, or 0
P0: null  # prior variance of every state; null: a million times a file's variance, or 10 in simulations
steps: 100  # simulated steps
priors:
  level_var: [flat_root]  # for the samplers that learn
  slope_var: [flat_root]
  season_var: [flat_root]
  noise_var: [flat_root]

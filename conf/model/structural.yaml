name: structural
about: A drifting level with a slope, seasons, a cycle and regressors if wanted, seen in noise or as counts
_target_: pis.models.structural.Structural
recommended: {sampler: kalman, otherwise: twisted, particles: 1000, replications: 20, likelihood: kalman}
slope: false  # whether the level has a slope, itself a random walk
seasons: null  # rows in a period, whole or not, such as 12 for monthly data; or a list, such as [7,365.25]; null: none
harmonics: null  # sinusoids for each period, or a list of such counts; null: all for a lone whole period up to 400 or a listed one up to 24, else 4
ar_order: 0  # lags of a stationary autoregression; 2 gives a cycle
family: gaussian  # of an observation; or student_t; or for counts, with a log link, poisson or negative_binomial
level_var: 1.0  # variance of the level's step
slope_var: 0.01  # of the slope's step
season_var: 0.1  # of the sum of one period's effects, or of each harmonic's step; or a list, with one for each period
ar_var: 1.0  # of the autoregression's step
ar_partials: null  # its partial autocorrelations, one for each lag; null: 0.5, then zeros
noise_var: 1.0  # of an observation, or the square of student_t's scale. data.errors replaces it
degrees_of_freedom: 5.0  # of student_t
dispersion: 0.1  # of negative_binomial, whose variance is mean + dispersion mean^2
m0: null  # prior mean of the level; null: a file's first value or the log of its mean count, or 0
P0: null  # prior variance of each state but the autoregression's, and of a coefficient times its input's range; null: a million times a file's variance, or (2 + the range of its log counts)^2; in simulations 10, or 1 for counts
steps: 100  # simulated steps
priors:
  level_var: [flat_root]  # for the samplers that learn. For counts, student_t and very short files, each flat_root gives way to a half-normal sd that suits the data
  slope_var: [flat_root]
  season_var: [flat_root]
  ar_var: [flat_root]
  ar_partials: [uniform, -1, 1]
  noise_var: [flat_root]
  degrees_of_freedom: [beta, 2, 4, 2, 50]
  dispersion: [gamma, 0.5, 0.5]

name: stochastic_volatility
about: Returns whose log-variance is an autoregression
_target_: pis.models.stochastic_volatility.StochasticVolatility
recommended: {sampler: bootstrap, its_particles: 10000, particles: 1000, replications: 20, simulated_priors: {sigma: [half_normal, 1]}}
nu: 0.1  # x_t = nu + phi x_{t-1} + sigma v_t
phi: 0.9  # persistence
sigma: 1.0  # standard deviation of the log-variance's shocks
beta: 1.0  # y_t = beta exp(x_t / 2) w_t
steps: 1000  # simulated steps
start: stationary  # or zero, for x_0 ~ N(0, sigma^2)
leverage: 0.0  # correlation of w_t with v_{t+1}
degrees_of_freedom: null  # of a Student-t w_t, scaled to unit variance; null: normal
priors:
  nu: [fixed, 0.0]  # for the samplers that learn. nu and beta both set the level, so one is fixed
  phi: [beta, 20, 1.5, -1, 1]  # this and the next two are Kim, Shephard and Chib's (1998)
  sigma: [inverse_gamma_of_square, 2.5, 0.025]  # on simulated data [half_normal, 1], since this one rules out the default sigma
  beta: [flat_log]
  leverage: null  # such as [uniform, -1, 1]
  degrees_of_freedom: null  # such as [uniform, 3, 50]

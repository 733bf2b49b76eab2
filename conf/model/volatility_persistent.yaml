defaults: [stochastic_volatility, _self_]
name: volatility_persistent
about: Slowly changing volatility, like that of daily exchange rates (the slides' second example)
recommended: {its_particles: 1000, simulated_priors: null}
nu: 0.0
phi: 0.98
sigma: 0.14
beta: 0.66
start: zero

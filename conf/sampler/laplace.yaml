defaults: [linearized, _self_]
name: laplace
about: Particle filter that proposes from a Gaussian about the conditional mode
fit: mode

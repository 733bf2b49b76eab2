defaults: [linear_gaussian, _self_]
name: linear_gaussian_weak
about: A persistent state seen through weak observations (the slides' second linear example)
recommended: {sampler: optimal, particles: 1000, replications: 100}
A: 0.9
Q: 0.04
C: 0.1
R: 0.04
steps: 24

defaults: [sinusoids, _self_]
name: two_sinusoids
about: Two close complex sinusoids (Shen, section 8.3.2)
phases: [0.0, 0.7853981633974483]

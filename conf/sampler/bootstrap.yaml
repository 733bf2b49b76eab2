defaults: [_filter, _self_]
name: bootstrap
about: Particle filter that proposes from the dynamics
_target_: pis.samplers.filters.particle_filter.Bootstrap

defaults: [linearized, _self_]
name: unscented
about: Particle filter that proposes from an unscented transform
fit: unscented

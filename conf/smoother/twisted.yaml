defaults: [ffbs, _self_]
name: twisted
about: Each state given all the data, through the twisted filter
_target_: pis.samplers.twisted.sampler.TwistedSmoother

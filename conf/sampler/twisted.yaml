name: twisted
about: Particle filter whose proposals see all the data, for precise likelihoods and smoothing
_target_: pis.samplers.twisted.sampler.Twisted

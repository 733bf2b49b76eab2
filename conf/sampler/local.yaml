name: local
about: Localised particle filter, with transport in each variable; approximate, for large states
_target_: pis.samplers.ensemble.local.LocalParticles
recommended: {particles: 128}
radius: auto  # distance at which a reading counts 0.6 times, in the positions' units; auto: chosen from the data
jitter: auto  # noise that is added after each update, as a share of each variable's sd; 0: none; auto: chosen from the data

name: liu_west
about: Particle filter that learns the parameters in model.priors online
_target_: pis.samplers.learning.liu_west.LiuWest
recommended: {particles: 5000, replications: 5}
discount: 0.99  # 1 adds no noise to the parameters; 0.95 to 0.99 is usual

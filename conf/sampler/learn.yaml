name: learn
about: The posterior of the parameters in model.priors, and the evidence, by the best method for the model
_target_: pis.samplers.learning.learn.Learn
recommended: {particles: auto, replications: 1}
draws: null  # in the last round; null: up to 8000, for an ESS of about 2500 with those of well-fitted earlier rounds
likelihood: null  # the sampler whose evidence is the likelihood; null: kalman where exact, twisted where it fits, else the model's usual one

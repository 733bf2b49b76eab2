name: learn
about: The posterior of the parameters in model.priors, and the evidence, by the best method for the model
_target_: pis.samplers.learning.learn.Learn
recommended: {particles: auto, replications: 1}
draws: null  # in the last round; null: enough for an ESS of about 2000, up to 8000
likelihood: null  # the sampler whose evidence is the likelihood; null: kalman where exact, twisted where it fits, else the model's usual one

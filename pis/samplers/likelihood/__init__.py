"""A model's likelihood as a function of its parameters. Learners see `base.Likelihood`, and none of its kinds."""

about: "Slides: proposals on the second volatility model"
overrides: [model=volatility_persistent, model.steps=200, resampler.threshold=0.4, particles=1000, replications=50]
cases:
  bootstrap: [sampler=bootstrap]
  laplace: [sampler=laplace, sampler.defensive=0]
  student_t: [sampler=student_t, sampler.defensive=0]
metrics: [distance_to_exact, ess]
job_plots: false

about: "Slides: proposals on the nonlinear growth model"
overrides: [model=nonlinear_growth, model.steps=50, particles=200, replications=50]
cases:
  bootstrap: [sampler=bootstrap]
  linearized_textbook: [sampler=linearized, sampler.defensive=0]
  linearized: [sampler=linearized]
  unscented: [sampler=unscented]
  ekf: [sampler=ekf]
metrics: [distance_to_exact, ess]
job_plots: false

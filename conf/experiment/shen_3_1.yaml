about: "Shen, Figure 3.1: one narrow kernel against five, from the prior"
overrides: [model=sinusoids, model.real=true, "model.frequencies=[0.5]", model.samples=20, sampler=pmc, sampler.start=prior, sampler.iterations=50, particles=500, "quantiles=[]", replications=100]
cases:
  one_kernel: ["sampler.kernels=[0.04]"]
  five_kernels: ["sampler.kernels=[4,0.4,0.04,0.004,0.0004]"]
metrics: [mse_f1, mse_a1]
job_plots: false

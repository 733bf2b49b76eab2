about: "Shen, Figure 8.5: two real sinusoids, PMC against MPMC"
overrides: [model=two_real_sinusoids, "sampler=pmc,mpmc", "model.snr_db=2,4,10", sampler.iterations=100, particles=1000, sampler.start=fft, "sampler.kernels=[3.6,0.36,0.036,0.0036,0.00036]", reference=false, "quantiles=[]", replications=1000]
metrics: [mse_sum, mse_a1]
job_plots: false

about: "Shen, Figure 8.5: two real sinusoids, PMC against MPMC"
overrides: [model=two_real_sinusoids, "sampler=pmc,mpmc", "model.snr_db=2,4,10", sampler.iterations=100, particles=1000, "quantiles=[]", replications=1000]
metrics: [mse_sum, mse_a1]
job_plots: false

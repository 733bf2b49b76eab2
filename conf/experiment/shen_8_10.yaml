about: "Shen, Figure 8.10: one sinusoid, by iterations"
overrides: [model=one_sinusoid, "sampler=pmc,mpmc", "sampler.iterations=5,20", "model.snr_db=0,5,10", particles=500, sampler.start=fft, "sampler.kernels=[2.5,0.25,0.025,0.0025,0.00025]", "quantiles=[]", replications=500]
metrics: [mse_f1]
job_plots: false

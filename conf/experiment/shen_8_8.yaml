about: "Shen, Figure 8.8: the same, with the frequency drawn at random"
overrides: [model=one_sinusoid, model.frequencies=null, model.known_amplitudes=true, sampler=pmc, "model.snr_db=-5,-3,-1,2,6,10", sampler.iterations=50, particles=500, sampler.start=fft, "sampler.kernels=[2.5,0.25,0.025,0.0025,0.00025]", "quantiles=[]", replications=500]
metrics: [mse_f1]
job_plots: false

about: "Shen, Figure 8.11: one sinusoid, by particles"
overrides: [model=one_sinusoid, "sampler=pmc,mpmc", "particles=50,200,300", "model.snr_db=0,10", sampler.iterations=50, sampler.start=fft, "sampler.kernels=[2.5,0.25,0.025,0.0025,0.00025]", "quantiles=[]", replications=500]
x: particles
metrics: [mse_f1]
job_plots: false

defaults: [laplace, _self_]
name: student_t
about: Particle filter that proposes from a Student-t about the conditional mode
degrees_of_freedom: 5.0

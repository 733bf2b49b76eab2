name: linkage
about: The LOD curve of a disease gene along a map of markers, from a pedigree
_target_: pis.models.linkage.model.Linkage
recommended: {sampler: imputation, particles: 20000, replications: 2}
map: null  # a file with each marker's name, position in cM and optionally allele frequencies, or a PLINK map; null: the built-in markers below
order: map  # or most_informative_first, or a list of markers to take first, in which disease may stand too; the rest follow outwards
disease_position: null  # in cM: where it is simulated, and processed if the order names it; null: the middle interval's centre
disease_frequency: 0.01  # of the disease allele
penetrances: [0.02, 0.9, 0.9]  # probability of being affected with 0, 1 and 2 copies
lod_points: 4  # positions in each interval between markers
markers: 8  # built-in markers, with 6 to 8 equally frequent alleles
spacing: 10.0  # between them in cM, and how far the curve runs beyond each end
sibships: [[6], [2, 2, 2, 2, 2, 1], [2, 2, 2, 2, 1, 1]]  # the simulated pedigree: in each generation, the children of each couple
untyped_generations: 2  # simulated generations, from the top, without marker data

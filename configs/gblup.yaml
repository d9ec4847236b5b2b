# GBLUP, with one chromosome as a term of its own, and marker tests.
data: ../examples/genomic/pheno.csv
genotypes: {file: ../examples/genomic/geno.bed, min_maf: 0.05, hardy_weinberg: 0.15}
model:
  traits: [gain]
  fixed: [sex, year]
  random:
    first: {column: id, relationship: genomic, markers: {chromosomes: [1]}}
    rest: {column: id, relationship: genomic, markers: {chromosomes: [2, 3, 4, 5]}}
marker_effects: {p_values: true, window: 10}

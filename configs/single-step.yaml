# Single-step, with its defaults written out, saving H inverse for other programs.
data: ../examples/single-step/pheno.csv
pedigree: ../examples/single-step/pedigree.csv
genotypes: {file: ../examples/single-step/geno.bed, tune: true, blend: 0.05, tau: 1, omega: 1}
model:
  traits: [gain]
  fixed: [sex, year]
  random:
    animal: {column: id, relationship: single-step}
save: {inverses: [animal]}

# Single-step for 640 simulated pigs, of which the youngest 240 are genotyped.
data: pheno.csv
pedigree: pedigree.csv
genotypes: geno.bed
model:
  traits: [gain]
  fixed: [sex, year]
  random:
    animal: {column: id, relationship: single-step}

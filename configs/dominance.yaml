# Additive and dominance effects from markers. From a pedigree: relationship: dominance
data: ../examples/genomic/pheno.csv
genotypes: ../examples/genomic/geno.bed
model:
  traits: [gain]
  fixed: [sex, year]
  random:
    animal: {column: id, relationship: genomic}
    dominance: {column: id, relationship: genomic-dominance}

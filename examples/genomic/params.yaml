# GBLUP and marker effects for 480 simulated pigs, 80 of them without a record.
data: pheno.csv
genotypes: geno.bed
model:
  traits: [gain]
  fixed: [sex, year]
  random:
    animal: {column: id, relationship: genomic}
marker_effects: {p_values: true}

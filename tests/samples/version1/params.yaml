format_version: 1
data: pheno.csv
pedigree: pedigree.csv
genotypes: geno.bed
model:
  traits: [y]
  fixed: [sex]
  random:
    animal: {column: id, relationship: single-step}
marker_effects: {p_values: true}
save: {matrices: [animal], inverses: [animal]}
report: false
output: finished

# Direct and maternal genetic effects that are correlated, and the dam's permanent environment.
data: ../examples/animal-model/pheno.csv
pedigree: ../examples/animal-model/pedigree.csv
model:
  traits: [weaning]
  fixed: [sex, "flock:year"]
  random:
    animal: {column: id, relationship: pedigree}
    maternal: {column: dam, with: animal}
    pe: {column: dam, unknown: [0]}
  derived:
    dam_variance: var(maternal) + var(pe)

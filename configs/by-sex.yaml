# The same trait in males and females as two correlated genetic effects.
data: ../examples/animal-model/pheno.csv
pedigree: ../examples/animal-model/pedigree.csv
model:
  traits: [weight]
  fixed: [sex, "flock:year"]
  random:
    animal: {column: id, relationship: pedigree, by: sex}
  residual: {by: sex}

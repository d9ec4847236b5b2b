# Several traits, any of them missing, each with its own fixed terms.
data: ../examples/animal-model/pheno.csv
pedigree: ../examples/animal-model/pedigree.csv
model:
  traits: [weight, fat]
  fixed: [sex, "flock:year"]
  covariates: {weight: [age]}
  random:
    animal: {column: id, relationship: pedigree}
selection:
  index: {weight: 1.0, fat: -2.0}   # economic weights
  base_years: [2015, 2016]          # these animals average zero
save: {animals: true}               # one row an animal

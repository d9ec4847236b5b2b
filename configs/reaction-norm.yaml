# A reaction norm: a genetic intercept and slope on a covariate, here with a slope for each sex too.
data: ../examples/animal-model/pheno.csv
pedigree: ../examples/animal-model/pedigree.csv
model:
  traits: [weight]
  fixed: [sex, "flock:year", "sex:linear(age)"]
  random:
    animal: {column: id, relationship: pedigree, regression: linear(age)}
trajectory: {sum: false}   # an animal has one record, so a sum over ages means nothing

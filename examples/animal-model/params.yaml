# An animal model for the weight of 1,250 simulated lambs.
data: pheno.csv
pedigree: pedigree.csv
model:
  traits: [weight]
  fixed: [sex, "flock:year"]
  covariates: [age]
  random:
    animal: {column: id, relationship: pedigree}

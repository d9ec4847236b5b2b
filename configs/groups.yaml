# Unknown-parent groups by birth year and sex of parent. Labels in the file would be: groups: [old, new]
data: ../examples/animal-model/pheno.csv
pedigree:
  file: ../examples/animal-model/pedigree.csv
  groups: {years: [2016], by_sex: true}
model:
  traits: [weight]
  fixed: [sex, "flock:year"]
  random:
    animal: {column: id, relationship: pedigree}

#!/bin/bash
# One task for each trait:  sbatch --array=0-2 trait-array.sh params.yaml weaning weight fat
#SBATCH --job-name=breedreml-traits
#SBATCH --cpus-per-task=4
#SBATCH --mem=16G
#SBATCH --time=04:00:00
#SBATCH --requeue

traits=("${@:2}")
trait=${traits[$SLURM_ARRAY_TASK_ID]:?there are more array tasks than traits}
exec breedreml run "$1" --set "model.traits=[$trait]" --output "results/$trait" --resume

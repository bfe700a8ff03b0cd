#!/bin/bash
# Queues array.sbatch, and merge.sbatch to follow it.
#   submit.sh        all tasks
#   submit.sh 2,5    only these tasks, each from its checkpoint; the merge still takes all
set -eu
cd -- "$(dirname -- "$0")"

array=$(sbatch --parsable ${1:+"--array=$1"} array.sbatch)
array=${array%%;*} # a cluster's name may follow the id
echo "Submitted the array as job $array"

# afterany, since under afterok one failed task would leave the merge in the queue for ever.
merge=$(sbatch --parsable "--dependency=afterany:$array" merge.sbatch)
echo "Submitted the merge as job ${merge%%;*}"

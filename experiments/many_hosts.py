"""Trains one model across processes, each with its own rows.

Under Slurm:  srun --ntasks=4 python experiments/many_hosts.py
By hand, once for each ID from 0 to N − 1:
              python experiments/many_hosts.py --coordinator HOST:PORT --processes N --id ID
"""

import argparse
import json

import jax

import jspn

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--coordinator", help="where process 0 listens")
parser.add_argument("--processes", type=int)
parser.add_argument("--id", type=int)
parser.add_argument("--dataset", default="digits")
arguments = parser.parse_args()
jax.distributed.initialize(
    arguments.coordinator, arguments.processes, arguments.id, coordinator_bind_address=arguments.coordinator
)

train, valid, _ = jspn.datasets.load(arguments.dataset)
circuit, params = jspn.hclt(train[:500], num_latents=6)  # every process must build the same circuit
mine = slice(jax.process_index(), None, jax.process_count())  # in real use, each reads its own files
result = jspn.fit(jspn.cccp(circuit), params, train[mine], valid[mine], max_iter=5)
print(json.dumps({"train": result.history.train.tolist(), "valid": result.history.valid.tolist()}))

"""`ray start --address=...` for a node on loopback.

Ray's own command will not join a cluster while Ray is confined to loopback, which tests always
are. This takes the same arguments, has Ray's parser read them, and adds the node the way
ray.cluster_utils does.
"""

import signal
import sys

from ray._private.node import Node
from ray._private.parameter import RayParams
from ray.scripts.scripts import start

options = start.make_context("start", sys.argv[1:]).params
sizes = {key: options[key] for key in ("num_cpus", "num_gpus", "object_store_memory")}
params = RayParams(gcs_address=options["address"], node_manager_port=0, **sizes)
Node(params, head=False, shutdown_at_exit=options["block"], spawn_reaper=options["block"])
print("Ray runtime started.", flush=True)
if options["block"]:
    signal.pause()

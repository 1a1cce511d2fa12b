"""The process of one part. It writes each row as it comes, so that a crash loses none."""

import dataclasses
import faulthandler
import gc
import json
import os
import pkgutil
import signal
import sys
from pathlib import Path

_GRACE_SECONDS = 10


def carry_out(order):
    faulthandler.enable()
    # Just before the leader kills a late part, its log shows where it hangs.
    faulthandler.dump_traceback_later(0.97 * order["seconds"])
    signal.alarm(round(order["seconds"]) + _GRACE_SECONDS)  # In case the leader was itself killed
    gc.set_threshold(200_000)  # As the command does. Tracing makes many objects, and little garbage.
    if order["platform"]:
        import jax

        # JAX falls back to the CPU when a card refuses one more process.
        if jax.default_backend() != order["platform"]:
            sys.exit(f"JAX is on the {jax.default_backend()} in this process, and not on the {order['platform']}.")
    with open(order["rows"], "w") as rows:
        for row in pkgutil.resolve_name(order["function"])(**order["arguments"]):
            print(json.dumps(dataclasses.asdict(row)), file=rows, flush=True)


if __name__ == "__main__":
    carry_out(json.loads(Path(sys.argv[1]).read_text()))
    os._exit(0)  # Unloading the libraries takes a second or so, which the next part can use.

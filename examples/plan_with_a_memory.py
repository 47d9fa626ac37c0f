"""KEPT: remember one pass of a road, and plan the next. Put your own recordings in place of the two sources."""

from tempfile import TemporaryDirectory

import kept

EARLIER, TODAY = "sim:course3/0", "sim:course3/1"

with TemporaryDirectory() as folder:
    memory = kept.build_knowledge_base(EARLIER, folder, stride=0.25)
    for name, top_k in (("without the memory", 0), ("with the memory", 2)):
        scores = kept.evaluate(TODAY, knowledge_base=memory, top_k=top_k)
        print(f"L2 {name}: {scores['l2']['temavg']['avg']:.3f} m")

"""RAG-TP: remember the traffic at a junction, and forecast the vehicles of another recording there."""

from tempfile import TemporaryDirectory

import rag_tp

EARLIER, TODAY = "sim:junction3/1-3", "sim:junction3/0"

print(f"minFDE without the memory: {rag_tp.evaluate(TODAY)['min_fde']:.3f} m")
with TemporaryDirectory() as folder:
    memory = rag_tp.build_knowledge_base(EARLIER, folder, by_position=True, stride=0.5)
    print(f"minFDE with the memory: {rag_tp.evaluate(TODAY, knowledge_base=memory)['min_fde']:.3f} m")

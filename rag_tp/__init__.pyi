from data_builders.errors import InputError as InputError
from data_builders.hub.sharing import push as push
from rag_tp.api.data import inspect as inspect
from rag_tp.api.data import prepare as prepare
from rag_tp.api.data import read_samples as read_samples
from rag_tp.api.inference import evaluate as evaluate
from rag_tp.api.inference import predict as predict
from rag_tp.api.knowledge import RagTpKnowledgeBase as RagTpKnowledgeBase
from rag_tp.api.knowledge import build_knowledge_base as build_knowledge_base
from rag_tp.api.knowledge import open_knowledge_base as open_knowledge_base
from rag_tp.api.training import train as train
from rag_tp.collator import RagTpCollator as RagTpCollator
from rag_tp.configuration import RagTpConfig as RagTpConfig
from rag_tp.modeling import RagTpModel as RagTpModel
from rag_tp.pipeline import register as register

__version__: str

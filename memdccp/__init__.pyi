from data_builders.errors import InputError as InputError
from data_builders.hub.sharing import push as push
from memdccp.api.converting import export as export
from memdccp.api.converting import import_keras as import_keras
from memdccp.api.data import inspect as inspect
from memdccp.api.data import prepare as prepare
from memdccp.api.data import read_windows as read_windows
from memdccp.api.driving import drive as drive
from memdccp.api.inference import evaluate as evaluate
from memdccp.api.inference import predict as predict
from memdccp.api.knowledge import MemDCCPKnowledgeBase as MemDCCPKnowledgeBase
from memdccp.api.knowledge import build_knowledge_base as build_knowledge_base
from memdccp.api.knowledge import open_knowledge_base as open_knowledge_base
from memdccp.api.recording import record as record
from memdccp.api.training import train as train
from memdccp.api.training import tune as tune
from memdccp.collator import MemDCCPCollator as MemDCCPCollator
from memdccp.configuration import MemDCCPConfig as MemDCCPConfig
from memdccp.driver import Driver as Driver
from memdccp.modeling import MemDCCPModel as MemDCCPModel
from memdccp.pipeline import register as register
from memdccp.service import ros as ros
from memdccp.service import serve as serve

__version__: str

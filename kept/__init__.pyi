from data_builders.errors import InputError as InputError
from kept.api.changes import changes as changes
from kept.api.data import inspect as inspect
from kept.api.data import prepare as prepare
from kept.api.data import read_clips as read_clips
from kept.api.driving import drive as drive
from kept.api.inference import evaluate as evaluate
from kept.api.inference import predict as predict
from kept.api.knowledge import KeptKnowledgeBase as KeptKnowledgeBase
from kept.api.knowledge import build_knowledge_base as build_knowledge_base
from kept.api.knowledge import open_knowledge_base as open_knowledge_base
from kept.api.reproducing import reproduce as reproduce
from kept.api.sharing import push as push
from kept.api.training import ablate as ablate
from kept.api.training import export as export
from kept.api.training import merge as merge
from kept.api.training import train as train
from kept.collator import KeptCollator as KeptCollator
from kept.configuration import KeptConfig as KeptConfig
from kept.driver import Driver as Driver
from kept.encoder.configuration import TFSFConfig as TFSFConfig
from kept.encoder.modeling import TFSFModel as TFSFModel
from kept.modeling import KeptModel as KeptModel
from kept.pipeline import register as register
from kept.service import ros as ros
from kept.service import serve as serve

__version__: str
